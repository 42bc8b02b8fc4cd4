/** A state that every member keeps equal by applying the same operations and views in the same order. */
import { z } from "zod";
import type { Member, View } from "../../api/member.ts";
import type { Schema } from "../../api/schema.ts";
import type { Scope } from "../../channel/scope.ts";
import { type Sending, sendings } from "../../channel/sending.ts";
import type { BlockState } from "../../features/state/block_state.ts";
import { blockKeepers } from "../../features/state/keeping.ts";
import { checkKeys } from "../../base/checks.ts";
import { MusterError } from "../../base/errors.ts";
import { closedError } from "../../messaging/scopes/registry.ts";
import { limitWait, openScope, type Parent, type TimedOptions } from "./scopes.ts";

/** What a replicated block is made of. All of it must be deterministic, since every member runs it. */
export interface Rules<Operation, Result, Snapshot, Note = never> {
  readonly envelope: NumberedSchema<Operation>;
  readonly state: BlockState<Snapshot>;
  /**
   * `serial` counts the operations that the sender has made on this block, also those that failed. Only the sender may
   * have a `note`, which can therefore save work but not change the outcome.
   */
  apply(operation: Operation, origin: OperationOrigin, serial: number, note?: Note): Result;
  /** Whether it holds no user's write, and so goes on while the storage is too far behind. */
  isUpkeep?(operation: Operation): boolean;
  /** A joiner's snapshot may already show the effect of its first view, so this must be idempotent. */
  view?(view: View): void;
}

/** The message that carried an operation. */
export interface OperationOrigin {
  readonly from: Member;
  readonly id: string;
}

/** An operation, behind the number by which its sender knows it. */
export type NumberedSchema<Operation> = Schema<[number, Operation], [number, Operation]>;

/** A schema takes kilobytes, so all blocks of a kind share one. */
export function envelopeOf<Operation>(operation: z.ZodType<Operation, Operation>): NumberedSchema<Operation> {
  return z.tuple([z.int(), operation]);
}

export class StateMachine<Operation, Result, Snapshot, Note = never> {
  readonly scope: Scope<{ readonly write: NumberedSchema<Operation> }>;
  readonly sending: Sending;
  /** This member's unsettled writes by number, with their results once they have been applied here. */
  readonly #writes = new Map<number, { result?: Result; readonly note?: Note; readonly settled: Promise<unknown> }>();
  /** Present if it has a storage. */
  readonly #stored: object | undefined;
  readonly #rules: Pick<Rules<Operation, Result, Snapshot>, "isUpkeep">;
  #lastNumber = 0;
  #closing: Promise<void> | undefined;

  constructor(parent: Parent, rules: Rules<Operation, Result, Snapshot, Note>) {
    const { envelope: write, state: { block: { kind, name } } } = rules;
    this.#rules = rules;
    this.#stored = rules.state.storage && rules.state.block;
    const scope = this.scope = openScope(parent, kind, name, { messages: { write }, updatesOnly: true });
    this.sending = sendings.get(scope)!;
    try {
      scope.state(kind, rules.state);
    } catch (error) {
      // The caller gets no block to close.
      scope.close();
      throw error;
    }
    scope.watch("view", (view) => rules.view?.(view));
    scope.on("write", (message) => {
      const [number, operation] = message.data;
      const own = message.from.id === scope.self.id ? this.#writes.get(number) : undefined;
      const result = rules.apply(operation, message, number, own?.note);
      if (own) own.result = result;
    });
  }

  /** Resolves once the operation has been applied here and, with `quorum`, at enough members to outlive any merge. */
  async submit(operation: Operation, options: TimedOptions = {}, note?: Note): Promise<Result> {
    checkLimits(options);
    if (this.#closing) throw closedBlock();
    if (this.#stored && !this.#rules.isUpkeep?.(operation)) blockKeepers.get(this.#stored)?.admit();
    const number = ++this.#lastNumber;
    // The handler is synchronous, so a message that has been received has been applied.
    const { signal, timeout } = options;
    const durably = { signal, timeout, delivery: "total", ack: "received", until: "quorum" } as const;
    const write = { result: undefined, note, settled: this.scope.send("write", [number, operation], durably) };
    this.#writes.set(number, write);
    try {
      await write.settled;
      return write.result as Result;
    } finally {
      this.#writes.delete(number);
    }
  }

  /** Like `submit`, but the timeout also covers the wait for credit. What has not left by then never does. */
  submitWithin(operation: Operation, options: TimedOptions = {}, note?: Note): Promise<Result> {
    return this.sending.mustWait
      ? this.#submitWaiting(operation, options, note)
      : this.submit(operation, options, note);
  }

  /** Lets the writes under way settle, saves them, and then closes the scope. */
  close(): Promise<void> {
    return this.#closing ??= Promise.allSettled([...this.#writes.values()].map(({ settled }) => settled))
      .then(() => this.#stored && blockKeepers.get(this.#stored)?.flush(closedError()))
      .then(() => this.scope.close());
  }

  async #submitWaiting(operation: Operation, options: TimedOptions, note: Note | undefined): Promise<Result> {
    checkLimits(options);
    const { signal, timeout = this.sending.settings.timeouts.call } = options;
    const ending = new AbortController();
    const unwatch = limitWait(this.scope, "The write", { signal, timeout }, (error) => ending.abort(error));
    try {
      return await this.submit(operation, { signal: ending.signal, timeout }, note);
    } catch (error) {
      if (!(error instanceof MusterError) || error.code !== "aborted") throw error;
      const { code, message, cause } = ending.signal.reason as MusterError;
      throw new MusterError(code, message, { cause, delivered: error.delivered });
    } finally {
      unwatch();
    }
  }
}

const LIMIT_KEYS = ["signal", "timeout"];

function checkLimits(options: TimedOptions): void {
  checkKeys(options, LIMIT_KEYS, "a write");
}

export function closedBlock(): MusterError {
  return new MusterError("closed", "This block has been closed: make a new one");
}
