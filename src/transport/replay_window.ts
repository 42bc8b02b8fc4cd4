/** How far a frame may be overtaken and still be accepted. A sender's frames to other members count too. */
export const REPLAY_WINDOW = 8192;

/** Which of one sender's counters have been accepted. */
export class ReplayWindow {
  readonly #floor: number;
  readonly #seen = new Uint8Array(REPLAY_WINDOW / 8);
  #highest: number;

  /** Makes a window that admits only counters above `floor`. */
  constructor(floor: number) {
    this.#floor = this.#highest = floor;
  }

  /** Accepts each counter at most once. Call it only for an authentic frame, or a forger could move the window. */
  accept(counter: number): boolean {
    if (counter <= this.#floor || counter <= this.#highest - REPLAY_WINDOW) return false;
    if (counter - this.#highest >= REPLAY_WINDOW) {
      this.#seen.fill(0);
      this.#highest = counter;
    }
    while (this.#highest < counter) {
      const passed = ++this.#highest % REPLAY_WINDOW;
      this.#seen[passed >> 3] &= ~(1 << (passed & 7));
    }
    const slot = counter % REPLAY_WINDOW;
    if (this.#seen[slot >> 3] & 1 << (slot & 7)) return false;
    this.#seen[slot >> 3] |= 1 << (slot & 7);
    return true;
  }
}
