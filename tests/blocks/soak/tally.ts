/**
 * A map that counts under one key, in powers of three as the counter's workload does, and sets others once. In half of
 * the runs it merges by entries, and then no merge may drop anything.
 */
import type { ReplicatedMap } from "../../../src/blocks/mod.ts";
import type { Node, Workload } from "../../testing/soak/world.ts";
import { attempt, onArrival, repeat, WRITE_FAILURES } from "./activity.ts";
import { type Context, withScope } from "./context.ts";
import { addsIn, checkCounter, type CounterLog, MOST_ADDS } from "./counter.ts";
import { Ledger } from "./ledger.ts";
import { Registers } from "./registers.ts";
import { checkReplicas, sight } from "./replicas.ts";
import { Write } from "./writes.ts";

const KEY = "hits";

export function tally(context: Context): Workload {
  const { world } = context;
  const { random, plan } = world;
  const byEntries = random.chance(0.7);
  const keepsAll = byEntries && !plan.quorum;
  const log: CounterLog = { possible: [], values: new Set() };
  const registers = new Registers(world);
  const copies = new Map<Node, ReplicatedMap<number>>();
  const ledger = new Ledger(context, {
    title: "the tally",
    folds: true,
    transparent: keepsAll,
    keepsAll,
    tells: ({ state, keys }, id) => state === "tally" && keys.includes(id.startsWith("add") ? KEY : id),
  });
  let last = 0;
  if (keepsAll) world.count("runs that merge by entries");

  async function increment(node: Node, shared: ReplicatedMap<number>): Promise<void> {
    if (log.possible.length === MOST_ADDS) return;
    const n = log.possible.push(true) - 1;
    const [id, amount] = [`add${n}`, Number(3n ** BigInt(n))];
    const call = { kind: "add", key: KEY, caller: node.host.name, amount } as const;
    const settle = registers.begin(call, ledger.begin(node, id, !keepsAll));
    const outcome = await attempt(world, node, "increment", shared.increment(KEY, amount), WRITE_FAILURES, id);
    settle(outcome);
    if (outcome.error) return void (log.possible[n] = outcome.error.delivered !== "no");
    ledger.resolved(node, id);
    if (!addsIn(outcome.value).includes(id)) world.violations.push(`${id} resolved with a value that lacks it`);
  }

  async function read(node: Node, shared: ReplicatedMap<number>): Promise<void> {
    const settle = registers.beginRead(KEY, node.host.name, new Write(context, node));
    settle(await attempt(world, node, "read", shared.read(KEY), WRITE_FAILURES, KEY));
  }

  async function set(node: Node, shared: ReplicatedMap<number>): Promise<void> {
    const id = `set${++last}`;
    ledger.begin(node, id);
    if (!(await attempt(world, node, "map write", shared.set(id, 0), WRITE_FAILURES, id)).error) {
      ledger.resolved(node, id);
    }
  }

  const act = (node: Node) => random.pick([increment, increment, read, set])(node, copies.get(node)!);
  const idsIn = (shared: ReplicatedMap<number>) => [...shared].flatMap(([key, sum]) => key === KEY ? addsIn(sum) : key);

  return {
    start(node) {
      const options = { merge: byEntries ? "entries" : "winner" } as const;
      const [shared, scope] = withScope(
        node,
        (parent) => new (context.blocksOf(node).ReplicatedMap)<number>(parent, "tally", options),
      );
      let changes = 0;
      copies.set(node, shared);
      shared.watch(({ key, value = 0 }) => (changes++, key === KEY && log.values.add(value)));
      ledger.follow(node, { scope, version: () => changes, ids: () => idsIn(shared) });
      onArrival(world, node, () => act(node));
      repeat(world, node, 20, () => act(node));
    },
    check(history) {
      const ends = world.live.flatMap((node) => sight(node.channel, "the end", idsIn(copies.get(node)!).join(" ")));
      return [
        ...ledger.check(),
        ...checkReplicas("the tally", ends, history),
        ...checkCounter(log),
        ...registers.check(undefined, (key) => copies.get(world.live[0])!.get(key)),
      ];
    },
  };
}
