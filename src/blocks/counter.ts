import { z } from "zod";
import type { WaitOptions } from "../channel/api/message.ts";
import { Machine } from "./machine.ts";
import type { Parent, TimedOptions } from "./scopes.ts";

/** A whole number that all members share. It starts at 0. */
export class Counter implements AsyncDisposable {
  readonly #machine: Machine<number, number | undefined, number>;
  #value = 0;

  /** Joins the counter of this name. */
  constructor(parent: Parent, name: string) {
    this.#machine = new Machine(parent, "counter", name, {
      operation: z.int(),
      state: { schema: z.int(), get: () => this.#value, set: (value) => void (this.#value = value) },
      apply: (amount) => Number.isSafeInteger(this.#value + amount) ? this.#value += amount : undefined,
    });
  }

  /** This member's copy. */
  get value(): number {
    return this.#value;
  }

  /** Adds atomically, and resolves with the value that this very addition made. */
  async add(amount: number = 1, options?: TimedOptions): Promise<number> {
    if (typeof amount !== "number") throw new TypeError(`A counter adds numbers, not a ${typeof amount}`);
    const value = Number.isSafeInteger(amount) ? await this.#machine.submit(amount, options) : undefined;
    if (value === undefined) throw new RangeError(`Cannot add ${amount}: a counter holds only safe integers`);
    return value;
  }

  /** Resolves once `value` is the group's. Only a counter made after `connect` needs it. */
  ready(options?: WaitOptions): Promise<void> {
    return this.#machine.scope.ready(options);
  }

  /** Lets this member's additions settle, and stops following the counter. Idempotent. */
  close(): Promise<void> {
    return this.#machine.close();
  }

  /** Closes the counter. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}
