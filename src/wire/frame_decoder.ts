/**
 * Cuts a byte stream into frames, however it is split into chunks. A frame that lies whole in a chunk is a view on
 * that chunk, unless the chunk is only borrowed; any other is copied once. A stream cannot be trusted after a fault, so
 * the first one is final.
 */
import { copyBytes } from "../base/bytes.ts";
import type { FramePool } from "../base/frame_pool.ts";
import { FRAME_HEADER_BYTES, FrameKind, kindOf, MAGIC, MAX_FRAME_BYTES, readUint, WIRE_VERSION } from "./frame.ts";

/** Why a run of bytes is not a run of frames. */
export type FrameFault = "malformed" | "incompatible-version" | "oversized";

/** Magic, version, kind and length: enough to judge a frame. */
const PREFIX_BYTES = 8;
/** A claimed length up to this is believed at once. */
const TRUSTED_BYTES = 128 * 1024;
/** A longer claim is believed once this share of it has come. */
const EARNEST_SHARE = 1 / 8;
/** Each waiting part can pin a whole read buffer, so past this many the frame's own buffer is the cheaper. */
const MAX_PARTS = 256;

export class FrameDecoder {
  readonly #limitBytes: number;
  readonly #pool: FramePool | undefined;
  readonly #prefix = new Uint8Array(PREFIX_BYTES);
  #fault: FrameFault | undefined;
  /** Of the unfinished frame: how much has come, and its length once the prefix is whole. */
  #filledBytes = 0;
  #lengthBytes = 0;
  /** What follows the prefix waits in `#parts` until `#frame` is allocated. */
  #parts: Uint8Array[] = [];
  #frame: Uint8Array | undefined;

  /** Refuses frames longer than `limitBytes`. Bundles are copied into `pool`, and held only while they are emitted. */
  constructor(limitBytes: number = MAX_FRAME_BYTES, pool?: FramePool) {
    this.#pool = pool;
    this.#limitBytes = limitBytes;
  }

  /** The memory that an unfinished frame takes. Zero between frames. */
  get heldBytes(): number {
    return this.#frame?.length ?? this.#filledBytes;
  }

  /** Gives `emit` each frame that `chunk` completes. The caller may change `chunk` afterwards only if it is `borrowed`. */
  push(chunk: Uint8Array, emit: (frame: Uint8Array) => void, borrowed = false): FrameFault | undefined {
    let offset = 0;
    while (offset < chunk.length && !this.#fault) {
      if (this.#filledBytes === 0 && chunk.length - offset >= PREFIX_BYTES) {
        const length = this.#judge(chunk, offset);
        if (this.#fault) break;
        if (offset + length <= chunk.length) {
          const frame = chunk.subarray(offset, offset += length);
          this.#emit(borrowed ? copyBytes(frame, this.#poolFor(frame, length)) : frame, emit);
          continue;
        }
      }
      offset += this.#lengthBytes === 0 ? this.#takePrefix(chunk, offset) : this.#takeBody(chunk, offset, borrowed);
      if (this.#frame && this.#filledBytes === this.#lengthBytes) {
        const frame = this.#frame;
        this.reset();
        this.#emit(frame, emit);
      }
    }
    return this.#fault;
  }

  /** Forgets an unfinished frame and a fault, to start on another stream or datagram. */
  reset(): void {
    this.#fault = this.#frame = undefined;
    this.#filledBytes = this.#lengthBytes = this.#parts.length = 0;
  }

  #emit(frame: Uint8Array, emit: (frame: Uint8Array) => void): void {
    emit(frame);
    this.#pool?.release(frame);
  }

  #poolFor(prefix: Uint8Array, length: number): FramePool | undefined {
    return kindOf(prefix) === FrameKind.bundle && this.#pool?.suits(length) ? this.#pool : undefined;
  }

  #judge(bytes: Uint8Array, offset: number): number {
    const length = readUint(bytes, offset + 4, 4);
    if (readUint(bytes, offset, 2) !== MAGIC) this.#fault = "malformed";
    else if (bytes[offset + 2] !== WIRE_VERSION) this.#fault = "incompatible-version";
    else if (length < FRAME_HEADER_BYTES) this.#fault = "malformed";
    else if (length > this.#limitBytes) this.#fault = "oversized";
    return length;
  }

  #takePrefix(chunk: Uint8Array, offset: number): number {
    const part = chunk.subarray(offset, offset + PREFIX_BYTES - this.#filledBytes);
    this.#prefix.set(part, this.#filledBytes);
    this.#filledBytes += part.length;
    if (this.#filledBytes === PREFIX_BYTES) this.#lengthBytes = this.#judge(this.#prefix, 0);
    return part.length;
  }

  #takeBody(chunk: Uint8Array, offset: number, borrowed: boolean): number {
    const part = chunk.subarray(offset, offset + this.#lengthBytes - this.#filledBytes);
    const at = this.#filledBytes;
    this.#filledBytes += part.length;
    if (!this.#frame && this.#believesLength()) this.#allocate();
    if (this.#frame) this.#frame.set(part, at);
    else this.#parts.push(borrowed ? copyBytes(part) : part);
    return part.length;
  }

  #believesLength(): boolean {
    return this.#lengthBytes <= TRUSTED_BYTES || this.#filledBytes >= this.#lengthBytes * EARNEST_SHARE ||
      this.#parts.length >= MAX_PARTS;
  }

  #allocate(): void {
    const length = this.#lengthBytes;
    const frame = this.#frame = this.#poolFor(this.#prefix, length)?.take(length) ?? new Uint8Array(length);
    frame.set(this.#prefix);
    let offset = PREFIX_BYTES;
    for (const part of this.#parts) {
      frame.set(part, offset);
      offset += part.length;
    }
    this.#parts.length = 0;
  }
}

/** Whether `bytes` are exactly one frame of this wire version. */
export function isWholeFrame(bytes: Uint8Array): boolean {
  return bytes.length >= FRAME_HEADER_BYTES && readUint(bytes, 0, 2) === MAGIC && bytes[2] === WIRE_VERSION &&
    readUint(bytes, 4, 4) === bytes.length;
}
