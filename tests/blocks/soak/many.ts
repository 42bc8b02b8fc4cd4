/** Many maps at every member, of which a few are written to. Their number alone must cost no member its place. */
import type { ReplicatedMap } from "../../../src/blocks/mod.ts";
import type { Node, Workload } from "../../testing/soak/world.ts";
import { attempt, repeat, WRITE_FAILURES } from "./activity.ts";
import type { Context } from "./context.ts";
import { Ledger } from "./ledger.ts";
import { checkReplicas, sight } from "./replicas.ts";

export function many(context: Context, count: number): Workload {
  const { world } = context;
  const copies = new Map<Node, ReplicatedMap[]>();
  const written = new Set<number>();
  const keysAt = (node: Node) => [...written].flatMap((index) => [...copies.get(node)![index].keys()]);
  const ledger = new Ledger(context, {
    title: "the many maps",
    folds: true,
    transparent: false,
    blockOf: (id) => id.split(".")[0],
    tells: ({ block, state, keys }, id) => block === "map" && state === id.split(".")[0] && keys.includes(id),
  });
  let last = 0;
  world.count(`runs with ${count} more maps`);

  async function write(node: Node): Promise<void> {
    const index = world.random.integer(0, count - 1);
    const key = `tenant${index}.${++last}`;
    written.add(index);
    ledger.begin(node, key);
    const { error } = await attempt(
      world,
      node,
      "map write",
      copies.get(node)![index].set(key, 1),
      WRITE_FAILURES,
      key,
    );
    if (!error) ledger.resolved(node, key);
  }

  return {
    start(node) {
      const { ReplicatedMap } = context.blocksOf(node);
      const maps = Array.from({ length: count }, (_, index) => new ReplicatedMap(node.channel, `tenant${index}`));
      let changes = 0;
      for (const map of maps) map.watch(() => changes++);
      copies.set(node, maps);
      ledger.follow(node, { version: () => changes, ids: () => keysAt(node) });
      repeat(world, node, 12, () => write(node));
    },
    check(history) {
      const ends = world.live.flatMap((node) => sight(node.channel, "the end", keysAt(node).join(" ")));
      return [...ledger.check(), ...checkReplicas("the many maps", ends, history)];
    },
  };
}
