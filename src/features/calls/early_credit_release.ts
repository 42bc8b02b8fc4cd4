import type { PendingConsumers } from "../../messaging/scopes/pending_consumers.ts";

/**
 * Gives callers their credit back before the handlers of their requests have finished, up to a limit.
 *
 * A handler that makes a call of its own holds credit while it needs some, and in a cycle of members that is a deadlock.
 * So a member whose own request has to wait stops holding up others. One that only answers keeps its back-pressure.
 */
export class EarlyCreditRelease {
  readonly #limitBytes: number;
  readonly #holding = new Map<PendingConsumers, number>();
  #releasedBytes = 0;

  constructor(limitBytes: number) {
    this.#limitBytes = limitBytes;
  }

  /** Keeps a share of a request until `finished` resolves, or until `release` lets it go. */
  hold(share: PendingConsumers, cost: number, finished: PromiseLike<unknown>): void {
    this.#holding.set(share, cost);
    finished.then(() => {
      if (this.#holding.delete(share)) share.release();
      else this.#releasedBytes -= cost;
    });
  }

  release(): void {
    for (const [share, cost] of this.#holding) {
      if (this.#releasedBytes >= this.#limitBytes) return;
      this.#holding.delete(share);
      this.#releasedBytes += cost;
      share.release();
    }
  }
}
