import type { Claim } from "../receiving/claim.ts";

/**
 * Gives callers their credit back before the handlers of their requests have finished, up to a limit.
 *
 * A handler that makes a call of its own holds credit while it needs some, and in a cycle of members that is a deadlock.
 * So a member whose own request has to wait stops holding up others. One that only answers keeps its back-pressure.
 */
export class Advances {
  readonly #limitBytes: number;
  readonly #holding = new Map<Claim, number>();
  #advancedBytes = 0;

  constructor(limitBytes: number) {
    this.#limitBytes = limitBytes;
  }

  /** Holds the claim on a request until `finished` resolves, or until `advance` lets it go. */
  hold(claim: Claim, cost: number, finished: PromiseLike<unknown>): void {
    this.#holding.set(claim, cost);
    finished.then(() => {
      if (this.#holding.delete(claim)) claim.release();
      else this.#advancedBytes -= cost;
    });
  }

  advance(): void {
    for (const [claim, cost] of this.#holding) {
      if (this.#advancedBytes >= this.#limitBytes) return;
      this.#holding.delete(claim);
      this.#advancedBytes += cost;
      claim.release();
    }
  }
}
