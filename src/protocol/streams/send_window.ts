const MOST_BYTES = 2 * 1024 * 1024;
/** Shared among a stream's receivers, so that what a member writes, or reads, in one go does not grow with the group. */
const GROUP_BYTES = 4 * 1024 * 1024;
const LEAST_SHARE_BYTES = 128 * 1024;
const LEAST_BYTES = 32 * 1024;
// Half of the receive buffer that a UDP socket gets by default.
const FIRST_BYTES = 96 * 1024;
/** Growing by a whole large datagram each round trip would overrun such a buffer again every few trips. */
const LONGEST_STEP_BYTES = 2048;

/** The most bundles that a stream may have unacknowledged. */
export const WINDOW_BUNDLES = 2048;

/** How many bytes a stream may have unacknowledged. On a lossy transport it halves on loss and grows back slowly. */
export class SendWindow {
  readonly #stepBytes: number;
  readonly #mostBytes: number;
  #bytes: number;
  #thresholdBytes = MOST_BYTES;
  #recoveringUntil = 0;

  constructor(frameBytes: number, lossy: boolean, receivers: number) {
    this.#mostBytes = Math.min(Math.max(GROUP_BYTES / receivers, LEAST_SHARE_BYTES), MOST_BYTES);
    this.#stepBytes = lossy ? Math.min(frameBytes, LONGEST_STEP_BYTES) : 0;
    this.#bytes = lossy ? FIRST_BYTES : this.#mostBytes;
  }

  get bytes(): number {
    return this.#bytes;
  }

  /** Called only while the window is what limits the sender, so that a quiet stream does not earn a burst. */
  grow(ackedBytes: number): void {
    const gain = this.#bytes < this.#thresholdBytes ? ackedBytes : this.#stepBytes * ackedBytes / this.#bytes;
    this.#bytes = Math.min(this.#bytes + gain, this.#mostBytes);
  }

  /** Bundle `number` was lost. The losses among all that were then in flight, up to `last`, count as one. */
  shrink(number: number, last: number): void {
    if (this.#stepBytes === 0 || number <= this.#recoveringUntil) return;
    this.#recoveringUntil = last;
    this.#bytes = this.#thresholdBytes = Math.max(this.#bytes / 2, LEAST_BYTES);
  }
}
