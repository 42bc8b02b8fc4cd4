/** Under a quorum, the writes to one key or counter take effect one at a time, each between its call and its result. */
import { checkLinearizable, type RecordedOperation } from "../../../src/testing/mod.ts";
import type { World } from "../../testing/soak/world.ts";
import { groupBy, type Outcome } from "./activity.ts";
import { RESTARTS, type Write } from "./writes.ts";

/** An operation, less what the write knows. */
export type Call = Omit<RecordedOperation<number>, "start" | "end"> & Record<string, unknown>;

export class Registers {
  readonly #world: World;
  readonly #calls: { call: Call; write: Write; result?: unknown; refused?: boolean }[] = [];

  constructor(world: World) {
    this.#world = world;
  }

  /** Notes a call. The returned function takes its outcome, which a caller that crashes never has. */
  begin(call: Call, write: Write): (outcome: Outcome<unknown>) => void {
    const entry = { call, write };
    this.#calls.push(entry);
    return ({ value, error }) => Object.assign(entry, { result: value, refused: error?.delivered === "no" });
  }

  /** Likewise for a read, which no copy holds, and which says nothing if it fails. */
  beginRead(key: string, caller: string, times: Write): (outcome: Outcome<unknown>) => void {
    return (outcome) => {
      if (outcome.error) return;
      times.resolvedAt = this.#world.sim.now;
      this.begin({ kind: "read", key, caller }, times)(outcome);
    };
  }

  /** `read` gives a key's value in the last view. */
  check(initial: number | undefined, read: (key: string) => number | undefined): string[] {
    const world = this.#world;
    if (!world.plan.quorum || world.plan.slotWithoutQuorum !== undefined) return [];
    const endsPrimary = world.live.some(({ channel }) => channel.view.primary);
    const operations = groupBy(this.#calls.filter(({ refused }) => !refused), ({ call }) => call.key).flatMap(
      (calls) => {
        // Also one that never resolved may have decided another's result.
        if (calls.some(({ write }) => write.forgotten)) {
          for (const { write } of calls) write.exempt(RESTARTS);
          return [];
        }
        const [{ key = "" }, { now }] = [calls[0].call, world.sim];
        return [
          ...calls.map(({ call, write, result }) => ({
            ...call,
            start: write.calledAt,
            end: write.resolvedAt,
            result,
          })),
          ...endsPrimary ? [{ kind: "read", key, caller: "the end", start: now, end: now, result: read(key) }] : [],
        ] as RecordedOperation<number>[];
      },
    );
    world.count("operations checked for linearizability", operations.length);
    const found = checkLinearizable(operations, { initial });
    return found.verdict === "linearizable" ? [] : [`G11: ${found.explanation}`];
  }
}
