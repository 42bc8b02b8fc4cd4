import { z } from "zod";
import { ReplicatedMap } from "../../../src/blocks/mod.ts";
import type { Row } from "../../../src/compat/blocks.ts";
import type { Node, Workload, World } from "../../testing/soak/world.ts";
import { attempt, groupBy, repeat, WRITE_FAILURES } from "./activity.ts";
import { type Promised, Replicas } from "./replicas.ts";

export interface MapLog {
  /** Writes to keys that are never deleted, and that only a conditional write names twice. */
  readonly writes: { key: string; value: number; outcome: Promised | "refused"; owner?: string }[];
  /** Each member's copy in the last view, if that is primary, and what its change events add up to. */
  readonly ends: { id: string; entries: Record<string, number>; heard: Record<string, number> }[];
}

/**
 * No promised write is lost, no refused one shows, owned entries follow their owners, and events tell all.
 *
 * The second asks more than docs/blocks.md promises of a write that is under way as a group without a quorum splits.
 */
export function checkMap({ writes, ends }: MapLog): string[] {
  const sorted = (entries: object) => JSON.stringify(Object.entries(entries).sort());
  const binding = writes.filter(({ outcome }) => outcome !== "refused" && !outcome.forgotten);
  const wonTwice = groupBy(binding, ({ key }) => key).filter((group) => group.length > 1);
  return ends.flatMap(({ id, entries, heard }) => [
    ...sorted(entries) === sorted(heard) ? [] : [`The events at ${id} do not add up to its map`],
    ...writes.flatMap(({ key, value, outcome, owner }) => {
      const shown = entries[key] === value;
      if (outcome === "refused") return shown ? `${id} has ${key}, although that write was refused` : [];
      if (owner === undefined) return shown || outcome.forgotten ? [] : `G11: ${id} has lost ${key}`;
      if (shown === ends.some((end) => end.id === owner)) return [];
      return shown ? `${id} has ${key}, whose owner has gone` : `${id} lacks ${key}, whose owner is there`;
    }),
  ]).concat(wonTwice.map(([{ key }]) => `Two writers were each the first to set ${key}`));
}

const VALUE = z.int();

export function map(world: World): Workload {
  const { random, sim } = world;
  const log: MapLog = { writes: [], ends: [] };
  const replicas = new Replicas<Row[]>(world, (rows) => rows.join(" "));
  const copies = new Map<Node, { shared: ReplicatedMap<number>; heard: Record<string, number> }>();
  let last = 0;

  async function write(node: Node, shared: ReplicatedMap<number>): Promise<void> {
    const value = ++last;
    const kind = random.pick(["set", "set", "own", "race", "churn"]);
    if (kind === "churn") {
      const written = random.chance(0.3) ? shared.delete("hot") : shared.compareAndSet("hot", shared.get("hot"), value);
      return void await attempt(world, node, "map write", written, WRITE_FAILURES);
    }
    const key = kind === "race" ? `race${Math.floor(sim.now / 300)}` : `${kind}${value}`;
    // What an observer owns is not restored at a merge, since it provides no state.
    const owner = kind === "own" && !node.channel.self.observer ? node.channel.self.id : undefined;
    const options = { owned: owner !== undefined };
    const written = kind === "race" ? shared.setIfAbsent(key, value) : shared.set(key, value, options).then(() => true);
    const { value: stored, error } = await attempt(world, node, "map write", written, WRITE_FAILURES);
    if (error && error.delivered !== "no") return;
    const outcome = stored ? replicas.promised((rows) => rows.some((row) => row[0] === key)) : "refused";
    log.writes.push({ key, value, outcome, owner });
  }

  return {
    start(node) {
      const shared = new ReplicatedMap(replicas.parentFor(node), "soak", { value: VALUE });
      const heard: Record<string, number> = {};
      copies.set(node, { shared, heard });
      shared.watch(({ kind, key, value, previous }) => {
        if (previous !== heard[key]) throw new Error(`${key} was ${heard[key]}, not ${previous}`);
        if (kind === "set") heard[key] = value;
        else delete heard[key];
      });
      repeat(world, node, 14, () => write(node, shared));
    },
    check(history) {
      for (const node of world.live) {
        const { shared, heard } = copies.get(node)!;
        const { self, view } = node.channel;
        if (view.primary && !view.coordinator.observer) {
          log.ends.push({ id: self.id, entries: Object.fromEntries(shared), heard });
        }
      }
      return [...replicas.check(history), ...checkMap(log)];
    },
  };
}
