/** Each addition is another power of three, so the counter's digits say which additions it holds, and how often. */
import type { Counter } from "../../../src/blocks/mod.ts";
import type { Node, Workload } from "../../testing/soak/world.ts";
import { attempt, onArrival, repeat, WRITE_FAILURES } from "./activity.ts";
import { type Context, withScope } from "./context.ts";
import { Ledger } from "./ledger.ts";
import { Registers } from "./registers.ts";
import { checkReplicas, sight } from "./replicas.ts";

/** As many as a safe integer has room for. */
export const MOST_ADDS = 33;

export interface CounterLog {
  /** For each addition, whether it may have taken effect. */
  readonly possible: boolean[];
  /** Every value that a copy has had. */
  readonly values: Set<number>;
}

const digitsOf = (value: number) => [...value.toString(3)].reverse();
export const addsIn = (value: number) => digitsOf(value).flatMap((digit, n) => digit === "0" ? [] : `add${n}`);

/** No copy ever counts an addition twice, or one that was refused or never made. */
export function checkCounter({ possible, values }: CounterLog): string[] {
  return [...values].flatMap((value) =>
    digitsOf(value).flatMap((digit, n) => {
      if (digit === "0" || (digit === "1" && possible[n])) return [];
      return `G7: a counter held add${n}, ${digit === "1" ? "which never took effect" : "and more than once"}`;
    })
  ).slice(0, 1);
}

export function counter(context: Context): Workload {
  const { world } = context;
  const log: CounterLog = { possible: [], values: new Set() };
  const registers = new Registers(world);
  const copies = new Map<Node, Counter>();
  const ledger = new Ledger(context, {
    title: "the counter",
    folds: true,
    transparent: true,
    tells: ({ block, value }, id) => block === "counter" && addsIn(value as number).includes(id),
  });

  async function add(node: Node, shared: Counter): Promise<void> {
    if (log.possible.length === MOST_ADDS) return;
    const n = log.possible.push(true) - 1;
    const [id, amount] = [`add${n}`, Number(3n ** BigInt(n))];
    const settle = registers.begin(
      { kind: "add", key: "counter", caller: node.host.name, amount },
      ledger.begin(node, id),
    );
    const outcome = await attempt(world, node, "add", shared.add(amount), WRITE_FAILURES, id);
    settle(outcome);
    if (outcome.error) return void (log.possible[n] = outcome.error.delivered !== "no");
    ledger.resolved(node, id);
    log.values.add(outcome.value);
    if (!addsIn(outcome.value).includes(id)) world.violations.push(`${id} resolved with a value that lacks it`);
  }

  return {
    start(node) {
      const [shared, scope] = withScope(node, (parent) => new (context.blocksOf(node).Counter)(parent, "soak"));
      copies.set(node, shared);
      const ids = () => (log.values.add(shared.value), addsIn(shared.value));
      ledger.follow(node, { scope, version: () => shared.value, ids });
      onArrival(world, node, () => add(node, shared));
      repeat(world, node, 14, () => add(node, shared));
    },
    check(history) {
      const ends = world.live.flatMap((node) =>
        sight(node.channel, "the end", addsIn(copies.get(node)!.value).join(" "))
      );
      return [
        ...ledger.check(),
        ...checkReplicas("the counter", ends, history),
        ...checkCounter(log),
        ...registers.check(0, () => copies.get(world.live[0])!.value),
      ];
    },
  };
}
