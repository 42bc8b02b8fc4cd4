/**
 * What this member's handlers are doing. A handler holds credit while it waits, so one that waits for credit can hang the
 * group, and the outbox treats sends that may be a handler's more kindly than a producer's.
 */
export class HandlerActivity {
  /** Whether a handler is on the stack, so that a send made now is certainly its own. */
  running = false;
  /** How many handlers and iterators hold a message beyond its dispatch. */
  unfinished = 0;
  #startedLately = false;

  run(handler: () => void): void {
    const before = this.running;
    this.running = this.#startedLately = true;
    try {
      handler();
    } finally {
      this.running = before;
    }
  }

  started(): void {
    this.unfinished++;
    this.#startedLately = true;
  }

  finished(): void {
    this.unfinished--;
    this.#startedLately = true;
  }

  /** Whether a handler has started since this was last asked, so that a send made now is likely its own. */
  takeStart(): boolean {
    const started = this.#startedLately && this.unfinished > 0;
    this.#startedLately = false;
    return started;
  }
}
