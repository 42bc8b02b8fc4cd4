/**
 * Gives callers their credit back before the handlers of their requests have finished, up to a limit.
 *
 * A request holds its credit for a short while only, so that one slow call does not hold up the caller's others. It lets
 * go at once when a request of this member's own has to wait: a handler that makes a call holds credit while it needs
 * some, and in a cycle of members that is a deadlock. Beyond the limit, requests hold on, and their callers wait.
 */
import type { Clock } from "../../base/adapter.ts";
import type { PendingConsumers } from "../../messaging/scopes/pending_consumers.ts";

export class EarlyCreditRelease {
  /** What the unfinished requests cost that have been let go. */
  releasedBytes = 0;
  readonly #clock: Clock;
  readonly #afterMs: number;
  readonly #limitBytes: number;
  /** Oldest first. `tick` stands in for the time, which would cost each call a look at the clock. */
  readonly #holding = new Map<PendingConsumers, { readonly cost: number; readonly tick: number }>();
  #tick = 0;
  #cancelTimer: (() => void) | undefined;

  constructor(clock: Clock, afterMs: number, limitBytes: number) {
    this.#clock = clock;
    this.#afterMs = afterMs;
    this.#limitBytes = limitBytes;
  }

  /** Keeps a share of a request until `finished` resolves, or until it is let go early. */
  hold(share: PendingConsumers, cost: number, finished: PromiseLike<unknown>): void {
    this.#holding.set(share, { cost, tick: this.#tick });
    this.#arm();
    finished.then(() => {
      if (this.#holding.delete(share)) share.release();
      else this.releasedBytes -= cost;
    });
  }

  /** Lets go of as many requests as the limit allows, of those that came before a tick. */
  release(beforeTick = Infinity): void {
    for (const [share, { cost, tick }] of this.#holding) {
      if (tick >= beforeTick || this.releasedBytes >= this.#limitBytes) return;
      this.#holding.delete(share);
      this.releasedBytes += cost;
      share.release();
    }
  }

  stop(): void {
    this.#cancelTimer?.();
    this.#cancelTimer = () => {};
  }

  #arm(): void {
    this.#cancelTimer ??= this.#clock.after(this.#afterMs / 2, () => {
      this.#cancelTimer = undefined;
      this.release(this.#tick++);
      if (this.#holding.size > 0) this.#arm();
    });
  }
}
