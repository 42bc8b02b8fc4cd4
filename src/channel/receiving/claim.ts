/** Counts the consumers that have yet to finish with some messages, and says when the last one has. */
export class Claim {
  /** The first thing that a consumer threw. */
  failure: { readonly thrown: unknown } | undefined;
  #settle: ((claim: Claim) => void) | undefined;
  /** The dispatcher holds the first share, until it has offered the messages to all. */
  #shares = 1;

  share(): this {
    this.#shares++;
    return this;
  }

  release(): void {
    if (--this.#shares === 0) this.#settle!(this);
  }

  /** Releases the dispatcher's share. `settle` is called once nobody holds one. */
  seal(settle: (claim: Claim) => void): void {
    this.#settle = settle;
    this.release();
  }
}

/** The message being dispatched. It gets a claim only if a consumer outlasts the dispatch, so most never cost one. */
export interface Claimable {
  /** A share that the caller must release. */
  claim(): Claim;
  /** Starts a handler whose turn has come after the dispatch. */
  asHandler(run: () => void): void;
}
