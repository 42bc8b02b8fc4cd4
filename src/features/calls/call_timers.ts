import type { Clock } from "../../base/adapter.ts";

/** Most calls are answered sooner than this, and so never cost a timer of their own. */
const GRACE_MS = 20;

interface Timeout {
  readonly dueAt: number;
  /** Cleared when it is cancelled. */
  expire: (() => void) | undefined;
  cancelTimer: (() => void) | undefined;
}

/** Like `clock.after`, for timers that are usually cancelled at once. */
export class CallTimers {
  readonly #clock: Clock;
  #young: Timeout[] = [];
  #cancelSweep: (() => void) | undefined;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  after(delayMs: number, expire: () => void): () => void {
    if (delayMs <= GRACE_MS) return this.#clock.after(delayMs, expire);
    const timeout: Timeout = { dueAt: this.#clock.now() + delayMs, expire, cancelTimer: undefined };
    this.#young.push(timeout);
    this.#cancelSweep ??= this.#clock.after(GRACE_MS, () => this.#sweep());
    return () => {
      timeout.expire = undefined;
      timeout.cancelTimer?.();
      if (this.#young.at(-1) === timeout) this.#young.pop();
    };
  }

  stop(): void {
    this.#cancelSweep?.();
  }

  #sweep(): void {
    const now = this.#clock.now();
    this.#cancelSweep = undefined;
    for (const timeout of this.#young.splice(0)) {
      if (timeout.expire) timeout.cancelTimer = this.#clock.after(Math.max(timeout.dueAt - now, 0), timeout.expire);
    }
  }
}
