import { z } from "zod";
import type { MusterError } from "../../../src/base/errors.ts";
import { onAbort } from "../../../src/base/waiting.ts";
import { someOf } from "../../testing/soak/plan.ts";
import type { Node, Workload, World } from "../../testing/soak/world.ts";
import { attempt, groupBy, repeat } from "./activity.ts";

export interface CallLog {
  /** One for each member that a call went to. A caller that crashed is owed no outcome. */
  readonly calls: {
    n: number;
    to: string;
    outcome?: "crashed" | "did not run" | "may have run" | { value: unknown };
  }[];
  readonly runs: { n: number; at: string }[];
}

/** Every call settles, runs at most once at each member, and tells the truth about that. */
export function checkCalls({ calls, runs }: CallLog): string[] {
  const ran = new Map(
    groupBy(runs, ({ n, at }) => `${n} ${at}`).map((all) => [`${all[0].n} ${all[0].at}`, all.length]),
  );
  return calls.flatMap(({ n, to, outcome }) => {
    const times = ran.get(`${n} ${to}`) ?? 0;
    if (times > 1) return `Call ${n} ran ${times} times at ${to}`;
    if (!outcome) return `Call ${n} has no outcome for ${to}`;
    if (outcome === "did not run" && times > 0) return `Call ${n} ran at ${to}, and its caller was told otherwise`;
    if (typeof outcome !== "object" || (times === 1 && outcome.value === `${n} ${to}`)) return [];
    return `Call ${n} got "${outcome.value}" from ${to}, where it ran ${times} times`;
  });
}

const MANNERS = ["answer", "answer", "dawdle", "throw", "call on", "hang"] as const;
const FAILURES = ["member-left", "not-a-member", "handler-failed"];
const input = z.object({ n: z.int(), manner: z.enum(MANNERS), padding: z.instanceof(Uint8Array) });

const outcomeOf = ({ delivered }: MusterError) => delivered === "no" ? "did not run" : "may have run";

/** Calls to one and to many, whose handlers answer, dawdle, throw, call on, or hang until they are aborted. */
export function calls(world: World): Workload {
  const { random, sim } = world;
  const log: CallLog = { calls: [], runs: [] };
  const callers = new Map<CallLog["calls"][number], Node>();
  let last = 0;

  async function call(node: Node, many: boolean): Promise<void> {
    const { channel } = node;
    const [n, manner] = [++last, random.pick(MANNERS)];
    const request = { n, manner, padding: new Uint8Array(random.chance(0.1) ? 3000 : 0) };
    // The default timeout is longer than a run, so a call that has no other limit must settle by a view change.
    const limit = manner === "hang" || random.chance(0.1) ? random.pick(["timeout", "aborted"]) : undefined;
    const [controller, ms] = [new AbortController(), random.pick([1, 30, 300])];
    if (limit === "aborted") sim.sleep(ms).then(() => controller.abort());
    const options = { signal: controller.signal, timeout: limit === "timeout" ? ms : undefined };
    const to = many ? someOf(random, channel.view.members) : [random.pick(channel.view.members)];
    const entries: CallLog["calls"] = to.map(({ id }) => ({ n, to: id }));
    for (const entry of entries) callers.set(entry, node);
    log.calls.push(...entries);
    const codes = limit ? [limit] : [];
    if (!many) {
      const made = channel.call(to[0], "work", request, options);
      const { value, error } = await attempt(world, node, "call", made, [...codes, ...FAILURES]);
      return void (entries[0].outcome = error ? outcomeOf(error) : { value });
    }
    const made = channel.callAll("work", request, { ...options, to, until: random.pick(["all", "first", "majority"]) });
    const { value: results, error } = await attempt(world, node, "callAll", made, codes);
    for (const entry of entries) {
      const result = results?.find(({ member }) => member.id === entry.to);
      if (error) entry.outcome = outcomeOf(error);
      else if (result?.status === "ok") entry.outcome = { value: result.value };
      else if (result) entry.outcome = result.status === "error" ? outcomeOf(result.error) : "may have run";
    }
  }

  return {
    options: () => ({ methods: { work: { input, output: z.string() } } }),
    start(node) {
      node.channel.handle("work", async ({ n, manner }, { signal }) => {
        const at = node.channel.self.id;
        log.runs.push({ n, at });
        if (manner === "throw") throw new Error("as asked");
        if (manner === "dawdle") await sim.sleep(random.pick([2, 100]));
        if (manner === "call on" && !world.calm) await call(node, false);
        if (manner === "hang" && !signal.aborted) {
          await world.track(node, "a handler's signal", new Promise<void>((resolve) => onAbort(signal, resolve)));
        }
        return `${n} ${at}`;
      });
      repeat(world, node, 10, () => call(node, random.chance(0.3)));
    },
    check() {
      for (const [entry, { host }] of callers) if (host.state === "crashed") entry.outcome ??= "crashed";
      return checkCalls(log);
    },
  };
}
