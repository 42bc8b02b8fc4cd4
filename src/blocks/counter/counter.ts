import { z } from "zod";
import type { WaitOptions } from "../../api/message.ts";
import type { SavedOptions, StorageOptions } from "../../api/state.ts";
import { parseOptions } from "../../base/checks.ts";
import { storageOptions } from "../../features/state/keeping.ts";
import { StateMachine } from "../common/machine.ts";
import type { Parent, TimedOptions } from "../common/scopes.ts";
import { CounterReplica } from "./replica.ts";

const counterOptions = z.strictObject(storageOptions);

/** A whole number that all members share. It starts at 0. */
export class Counter implements AsyncDisposable {
  readonly #machine: StateMachine<number, number | undefined, number>;
  readonly #tally: CounterReplica;

  /** Joins the counter of this name. */
  constructor(parent: Parent, name: string, options?: StorageOptions) {
    const storing = parseOptions<StorageOptions>(counterOptions, options, "Counter");
    this.#tally = Object.assign(new CounterReplica(name), storing);
    this.#machine = new StateMachine(parent, this.#tally);
  }

  /** This member's copy. */
  get value(): number {
    return this.#tally.get();
  }

  /** Adds atomically, and resolves with the value that this very addition made. */
  async add(amount: number = 1, options?: TimedOptions): Promise<number> {
    if (typeof amount !== "number") throw new TypeError(`A counter adds numbers, not a ${typeof amount}`);
    const value = Number.isSafeInteger(amount) ? await this.#machine.submitWithin(amount, options) : undefined;
    if (value !== undefined) return value;
    throw new RangeError(`Cannot add ${amount} to the counter "${this.#tally.name}": it holds only safe integers`);
  }

  /** Resolves once every addition that has resolved here is in the `storage`. */
  saved(options?: SavedOptions): Promise<void> {
    return this.#machine.scope.saved(options);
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
