import { MusterError, reasonOf } from "../../base/errors.ts";

/**
 * Raises the failures that a host has no way to hear of. Those of one turn that share a code are raised as one, since an
 * overloaded sender fails as often as it sends.
 */
export class Failures {
  readonly #raise: (error: MusterError) => void;
  readonly #waiting = new Map<string, { readonly first: MusterError; readonly what: string; more: number }>();

  constructor(raise: (error: MusterError) => void) {
    this.#raise = raise;
  }

  /** `what` says what went undone. A cause that is not Muster's own was thrown by user code. */
  add(what: string, cause: unknown): void {
    const first = cause instanceof MusterError ? cause : new MusterError("handler-failed", reasonOf(cause), { cause });
    const known = this.#waiting.get(first.code);
    if (known) return void known.more++;
    if (this.#waiting.size === 0) queueMicrotask(() => this.#raiseAll());
    this.#waiting.set(first.code, { first, what, more: 0 });
  }

  #raiseAll(): void {
    const waiting = [...this.#waiting.values()];
    this.#waiting.clear();
    for (const { first, what, more } of waiting) {
      const message = `${what}${more > 0 ? `, and ${more} more like it` : ""}. ${first.message}`;
      this.#raise(new MusterError(first.code, message, { cause: first.cause ?? first, delivered: first.delivered }));
    }
  }
}
