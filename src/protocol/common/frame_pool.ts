/**
 * Reusable memory for the large frames that are kept for repair. Filling a used buffer takes a thirtieth of the time that
 * a new one does. A frame is overwritten after `release`, so a repair sends a copy of it.
 */
import type { Memory } from "../../base/bytes.ts";

/** A smaller frame would waste most of a buffer, and is cheap to allocate anyway. */
const LEAST_POOLED_BYTES = 31 * 1024;
const SPARE_BYTES = 4 * 1024 * 1024;

export class FramePool implements Memory {
  readonly #frameBytes: number;
  readonly #spare: ArrayBufferLike[] = [];

  constructor(frameBytes: number) {
    this.#frameBytes = frameBytes;
  }

  /** Whether a frame of this length may be taken. */
  suits(length: number): boolean {
    return length >= LEAST_POOLED_BYTES && length <= this.#frameBytes;
  }

  take(length: number): Uint8Array {
    return new Uint8Array(this.#spare.pop() ?? new ArrayBuffer(this.#frameBytes), 0, length);
  }

  release(frame: Uint8Array): void {
    if (this.#spare.length * this.#frameBytes < SPARE_BYTES) this.#spare.push(frame.buffer);
  }
}
