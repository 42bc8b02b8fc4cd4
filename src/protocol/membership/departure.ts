import type { Contact } from "../../wire/control.ts";
import type { Context } from "../common/context.ts";
import { Retry } from "../common/retry.ts";

/** Says goodbye until everybody has heard it, so that nobody waits for a failure timeout. */
export class Departure {
  readonly #context: Context;
  readonly #retry: Retry;
  readonly #endsAt: number;
  #untold: readonly Contact[];

  constructor(context: Context, audience: readonly Contact[]) {
    this.#context = context;
    this.#untold = audience;
    this.#retry = new Retry(context);
    this.#endsAt = context.now + context.settings.heartbeatMs;
    this.#say();
  }

  get done(): boolean {
    return this.#untold.length === 0 || this.#context.now >= this.#endsAt;
  }

  /** Those that pass `test` have heard it, or never will. */
  settle(test: (contact: Contact) => boolean): void {
    this.#untold = this.#untold.filter((contact) => !test(contact));
  }

  poll(): void {
    if (!this.#context.due(this.#endsAt) && this.#retry.due()) this.#say();
  }

  #say(): void {
    const context = this.#context;
    for (const contact of this.#untold) context.send(contact, { type: "goodbye", address: context.self.address });
  }
}
