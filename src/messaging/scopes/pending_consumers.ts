/** Counts the consumers that have yet to finish with some messages, and says when the last one has. */
export class PendingConsumers {
  /** The first thing that a consumer threw. */
  failure: { readonly thrown: unknown } | undefined;
  /** How many consumers went away before it was their turn. */
  abandoned = 0;
  #settle: ((consumers: PendingConsumers) => void) | undefined;
  /** The dispatcher holds the first share, until it has offered the messages to all. */
  #shares = 1;

  share(): this {
    this.#shares++;
    return this;
  }

  release(): void {
    if (--this.#shares === 0) this.#settle!(this);
  }

  /** Releases the share of a consumer that will never see the messages. */
  abandon(): void {
    this.abandoned++;
    this.release();
  }

  /** Releases the dispatcher's share. `settle` is called once nobody holds one. */
  seal(settle: (consumers: PendingConsumers) => void): void {
    this.#settle = settle;
    this.release();
  }
}

/** The message being dispatched. Its consumers are counted only if one outlasts the dispatch, so most cost nothing. */
export interface Holdable {
  /** A share that the caller must release. */
  hold(): PendingConsumers;
  /** Starts a handler whose turn has come after the dispatch. */
  asHandler(run: () => void): void;
}
