import { z } from "zod";
import type { Member, View } from "../channel/api/member.ts";
import type { Schema } from "../channel/api/schema.ts";
import type { ValueState } from "../channel/api/state.ts";
import type { Scope } from "../channel/endpoint.ts";
import { checkKeys } from "../channel/validation.ts";
import { MusterError } from "../errors.ts";
import { openScope, type Parent, type TimedOptions } from "./scopes.ts";

/** What a replicated block is made of. All of it must be deterministic, since every member runs it. */
export interface Rules<Operation, Result, Snapshot> {
  readonly operation: z.ZodType<Operation, Operation>;
  readonly state: ValueState<Snapshot>;
  apply(operation: Operation, from: Member): Result;
  /** A joiner's snapshot may already show the effect of its first view, so this must be idempotent. */
  view?(view: View): void;
}

/** An operation, behind the number by which its sender knows it. */
type Envelope<Operation> = Schema<[number, Operation], [number, Operation]>;

/** A state that every member keeps equal by applying the same operations and views in the same order. */
export class Machine<Operation, Result, Snapshot> {
  readonly scope: Scope<{ readonly write: Envelope<Operation> }>;
  /** This member's unsettled writes by number, with their results once they have been applied here. */
  readonly #writes = new Map<number, { result?: Result; readonly settled: Promise<unknown> }>();
  #lastNumber = 0;
  #closing: Promise<void> | undefined;

  constructor(parent: Parent, kind: string, name: string, rules: Rules<Operation, Result, Snapshot>) {
    const write: Envelope<Operation> = z.tuple([z.int(), rules.operation]);
    const scope = this.scope = openScope(parent, kind, name, { messages: { write }, updatesOnly: true });
    scope.state(kind, rules.state);
    scope.watch("view", (view) => rules.view?.(view));
    scope.on("write", ({ data: [number, operation], from }) => {
      const own = from.id === scope.self.id ? this.#writes.get(number) : undefined;
      const result = rules.apply(operation, from);
      if (own) own.result = result;
    });
  }

  /** Resolves once the operation has been applied here and, with `quorum`, at enough members to outlive any merge. */
  async submit(operation: Operation, options: TimedOptions = {}): Promise<Result> {
    checkKeys(options, ["signal", "timeout"], "a write");
    if (this.#closing) throw new MusterError("closed", "This block has been closed: make a new one");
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

  /** Lets the writes under way settle, and then closes the scope. */
  close(): Promise<void> {
    return this.#closing ??= Promise.allSettled([...this.#writes.values()].map(({ settled }) => settled))
      .then(() => this.scope.close());
  }
}
