import type { Clock } from "../../base/adapter.ts";
import { LONGEST_TIMER_MS } from "../../base/checks.ts";

/** One timer for many deadlines. It keeps the earliest, so its owner sets the next each time that it rings. */
export class Alarm {
  readonly #clock: () => Clock;
  readonly #ring: () => void;
  #at = Infinity;
  #cancel: (() => void) | undefined;

  constructor(clock: () => Clock, ring: () => void) {
    this.#clock = clock;
    this.#ring = ring;
  }

  /** Has it ring no later than `time`, and perhaps earlier. */
  set(time: number): void {
    if (time >= this.#at) return;
    const clock = this.#clock();
    this.#cancel?.();
    this.#at = time;
    this.#cancel = clock.after(Math.min(Math.max(time - clock.now(), 0), LONGEST_TIMER_MS), () => {
      this.#at = Infinity;
      this.#cancel = undefined;
      this.#ring();
    });
  }

  cancel(): void {
    this.#cancel?.();
    this.#at = Infinity;
    this.#cancel = undefined;
  }
}
