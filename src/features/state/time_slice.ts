import type { Clock } from "../../base/adapter.ts";

/** Shares the event loop between long work and everything else. All transfers of a member share one. */
export class TimeSlice {
  readonly #clock: Clock;
  readonly #lengthMs: number;
  #startedAt = -Infinity;
  #next: Promise<void> | undefined;

  constructor(clock: Clock, lengthMs: number) {
    this.#clock = clock;
    this.#lengthMs = lengthMs;
  }

  /** Gives a promise to await if this slice is over, so that sockets and timers get their turn. */
  readonly pause = (): Promise<void> | undefined => {
    if (this.#clock.now() - this.#startedAt < this.#lengthMs) return undefined;
    return this.#next ??= new Promise((resolve) =>
      this.#clock.defer(() => {
        this.#next = undefined;
        this.#startedAt = this.#clock.now();
        resolve();
      })
    );
  };
}
