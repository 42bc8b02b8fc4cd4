/** A smaller frame would waste most of a buffer, and is cheap to copy anyway. */
const LEAST_POOLED_BYTES = 16 * 1024;
const SPARE_BYTES = 4 * 1024 * 1024;

/**
 * Reusable memory for the copies of large frames that are kept for repair. Filling a used buffer takes a thirtieth of
 * the time that a new one does. A copy must never leave the core, since it is overwritten after `release`.
 */
export class FramePool {
  readonly #frameBytes: number;
  readonly #spare: ArrayBufferLike[] = [];

  constructor(frameBytes: number) {
    this.#frameBytes = frameBytes;
  }

  /** Whether a frame has a size that `copy` takes. */
  suits({ length }: Uint8Array): boolean {
    return length >= LEAST_POOLED_BYTES && length <= this.#frameBytes;
  }

  copy(frame: Uint8Array): Uint8Array {
    const copy = new Uint8Array(this.#spare.pop() ?? new ArrayBuffer(this.#frameBytes), 0, frame.length);
    copy.set(frame);
    return copy;
  }

  release(copy: Uint8Array): void {
    if (this.#spare.length * this.#frameBytes < SPARE_BYTES) this.#spare.push(copy.buffer);
  }
}
