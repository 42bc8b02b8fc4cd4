import type { Clock } from "../base/adapter.ts";

/** A deadline that may move with every message: moving it later, or clearing it, touches no timer. */
export class MovingDeadline {
  readonly #clock: Clock;
  readonly #ring: () => void;
  #dueMs = Infinity;
  #timerMs = Infinity;
  #cancel?: () => void;

  constructor(clock: Clock, ring: () => void) {
    this.#clock = clock;
    this.#ring = ring;
  }

  get isSet(): boolean {
    return this.#dueMs !== Infinity;
  }

  /** Rings after `delayMs`, in place of any earlier setting. */
  set(delayMs: number): void {
    this.#dueMs = this.#clock.now() + delayMs;
    if (this.#dueMs < this.#timerMs) this.#arm(delayMs);
  }

  clear(): void {
    this.#dueMs = Infinity;
  }

  /** Clears the deadline and frees the timer. */
  stop(): void {
    this.#cancel?.();
    this.#dueMs = this.#timerMs = Infinity;
  }

  #arm(delayMs: number): void {
    this.#cancel?.();
    const timerMs = this.#timerMs = this.#dueMs;
    this.#cancel = this.#clock.after(delayMs, () => {
      this.#timerMs = Infinity;
      if (!this.isSet) return;
      if (this.#dueMs > timerMs) return this.#arm(this.#dueMs - this.#clock.now());
      this.#dueMs = Infinity;
      this.#ring();
    });
  }
}
