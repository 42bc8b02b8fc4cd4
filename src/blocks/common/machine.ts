/** A state that every member keeps equal by applying the same operations and views in the same order. */
import { z } from "zod";
import type { Member, View } from "../../api/member.ts";
import type { Schema } from "../../api/schema.ts";
import type { Scope } from "../../channel/scope.ts";
import type { BlockState } from "../../features/state/block_state.ts";
import { blockKeepers } from "../../features/state/keeping.ts";
import { checkKeys } from "../../base/checks.ts";
import { MusterError } from "../../base/errors.ts";
import { closedError } from "../../messaging/scopes/registry.ts";
import { openScope, type Parent, type TimedOptions } from "./scopes.ts";

/** What a replicated block is made of. All of it must be deterministic, since every member runs it. */
export interface Rules<Operation, Result, Snapshot> {
  readonly envelope: NumberedSchema<Operation>;
  readonly state: BlockState<Snapshot>;
  /** `serial` counts the operations that the sender has made on this block, also those that failed. */
  apply(operation: Operation, origin: OperationOrigin, serial: number): Result;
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

export class StateMachine<Operation, Result, Snapshot> {
  readonly scope: Scope<{ readonly write: NumberedSchema<Operation> }>;
  /** This member's unsettled writes by number, with their results once they have been applied here. */
  readonly #writes = new Map<number, { result?: Result; readonly settled: Promise<unknown> }>();
  /** Present if it has a storage. */
  readonly #stored: object | undefined;
  #lastNumber = 0;
  #closing: Promise<void> | undefined;

  constructor(parent: Parent, rules: Rules<Operation, Result, Snapshot>) {
    const { envelope: write, state: { block: { kind, name } } } = rules;
    this.#stored = rules.state.storage && rules.state.block;
    const scope = this.scope = openScope(parent, kind, name, { messages: { write }, updatesOnly: true });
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
      const result = rules.apply(operation, message, number);
      if (own) own.result = result;
    });
  }

  /** Resolves once the operation has been applied here and, with `quorum`, at enough members to outlive any merge. */
  async submit(operation: Operation, options: TimedOptions = {}): Promise<Result> {
    checkKeys(options, ["signal", "timeout"], "a write");
    if (this.#closing) throw new MusterError("closed", "This block has been closed: make a new one");
    if (this.#stored) blockKeepers.get(this.#stored)?.admit();
    const number = ++this.#lastNumber;
    // The handler is synchronous, so a message that has been received has been applied.
    const durably = { ...options, delivery: "total", ack: "received", until: "quorum" } as const;
    const write = { result: undefined, settled: this.scope.send("write", [number, operation], durably) };
    this.#writes.set(number, write);
    try {
      await write.settled;
      return write.result as Result;
    } finally {
      this.#writes.delete(number);
    }
  }

  /** Lets the writes under way settle, saves them, and then closes the scope. */
  close(): Promise<void> {
    return this.#closing ??= Promise.allSettled([...this.#writes.values()].map(({ settled }) => settled))
      .then(() => this.#stored && blockKeepers.get(this.#stored)?.flush(closedError()))
      .then(() => this.scope.close());
  }
}
