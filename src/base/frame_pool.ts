/**
 * Reusable memory for large frames. Filling a used buffer takes a fraction of the time that a new one does.
 *
 * A buffer counts its holders: the decoder or the packer that fills it, the streams that keep it for repair, and the dispatch that
 * reads it. It is overwritten once the last has let go. So a missing `release` only leaves a buffer to the collector,
 * while a missing `retain` corrupts data. Both take any view on the buffer, and do nothing for other memory.
 */
import { copyBytes, type Memory } from "./bytes.ts";
import { invariant } from "./invariant.ts";

/** The longest frame that TCP carries: a 128 KiB payload with room for every header around it. */
export const POOLED_FRAME_BYTES: number = 130 * 1024;
/** A smaller frame would waste most of a buffer, and is cheap to allocate anyway. */
const LEAST_POOLED_BYTES = 31 * 1024;
const SPARE_BUFFERS = 32;
/** MessagePack has no value that starts with it. */
const POISON = 0xc1;
/** Lets a parcel that is somewhat longer than the last be written into a buffer of the simulator's. */
const SLACK_BYTES = 512;

export class FramePool implements Memory {
  readonly #holders = new WeakMap<ArrayBufferLike, number>();
  readonly #spare: ArrayBufferLike[] = [];
  /**
   * Kept alive on purpose. If a collection frees all copies at once, glibc gives their pages back to the system, and the
   * next copies fault them in again: on Node that took up to a fifth of the time.
   */
  #lastCopy: Uint8Array | undefined;

  /** Whether a frame of this length is worth a buffer. */
  suits(length: number): boolean {
    return length >= LEAST_POOLED_BYTES && length <= POOLED_FRAME_BYTES;
  }

  /** Stale bytes, with the caller as their one holder. */
  take(length: number): Uint8Array {
    const buffer = this.allocate(length);
    this.#holders.set(buffer, 1);
    return new Uint8Array(buffer, 0, length);
  }

  /** Like `take`, with as many more bytes as the buffer has. */
  takeWhole(leastLength: number): Uint8Array {
    return new Uint8Array(this.take(leastLength).buffer);
  }

  owns(bytes: Uint8Array): boolean {
    return this.#holders.has(bytes.buffer);
  }

  retain(bytes: Uint8Array): void {
    this.#count(bytes.buffer, 1);
  }

  release(bytes: Uint8Array): void {
    const { buffer } = bytes;
    // A handler that borrowed from it may have transferred it to a worker, which leaves it empty.
    if (this.#count(buffer, -1) === 0 && buffer.byteLength > 0) this.recycle(buffer);
  }

  /** A copy in new memory, for those who may keep it. */
  copyOut(bytes: Uint8Array): Uint8Array {
    this.#lastCopy = copyBytes(bytes);
    return this.#lastCopy;
  }

  protected allocate(_length: number): ArrayBufferLike {
    return this.#spare.pop() ?? new ArrayBuffer(POOLED_FRAME_BYTES);
  }

  protected recycle(buffer: ArrayBufferLike): void {
    if (this.#spare.length < SPARE_BUFFERS) this.#spare.push(buffer);
  }

  #count(buffer: ArrayBufferLike, change: number): number | undefined {
    const holders = this.#holders.get(buffer);
    if (holders === undefined) return undefined;
    invariant(holders > 0, "a frame is not used after its last holder has released it");
    this.#holders.set(buffer, holders + change);
    return holders + change;
  }
}

/** The simulator's pool, which spoils a buffer as soon as it is free, so that any later use shows. */
export class PoisoningPool extends FramePool {
  /** Most lengths, however small, but not all: a run then takes both the way of pooled frames and that of others. */
  override suits(length: number): boolean {
    return super.suits(length) || (length < LEAST_POOLED_BYTES && length % 4 !== 0);
  }

  protected override allocate(length: number): ArrayBufferLike {
    return new Uint8Array(length + SLACK_BYTES).fill(POISON).buffer;
  }

  protected override recycle(buffer: ArrayBufferLike): void {
    new Uint8Array(buffer).fill(POISON);
  }
}
