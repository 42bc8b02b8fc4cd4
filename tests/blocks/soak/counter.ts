import { Counter } from "../../../src/blocks/mod.ts";
import type { Node, Workload, World } from "../../testing/soak/world.ts";
import { attempt, groupBy, repeat, WRITE_FAILURES } from "./activity.ts";
import { type Promised, Replicas } from "./replicas.ts";

export interface CounterLog {
  /** How many additions of 1 were made and not refused. */
  possible: number;
  readonly results: { value: number; promised: Promised }[];
  /** The copies in the last view, if that is primary. */
  readonly ends: number[];
}

/** The total lies between what was promised and what was tried, and no promised value is given out twice. */
export function checkCounter({ possible, results, ends }: CounterLog): string[] {
  const kept = results.filter(({ promised }) => !promised.forgotten).map(({ value }) => value);
  return [
    ...groupBy(kept, (value) => value).filter((same) => same.length > 1).map(([value]) => `Two adds gave ${value}`),
    ...ends.filter((end) => end > possible).map((end) => `The counter is ${end} after ${possible} adds`),
    ...ends.filter((end) => end < Math.max(...kept)).map((end) => `G11: the counter has fallen to ${end}`),
  ];
}

export function counter(world: World): Workload {
  const log: CounterLog = { possible: 0, results: [], ends: [] };
  const replicas = new Replicas<number>(world);
  const copies = new Map<Node, Counter>();
  return {
    start(node) {
      const shared = new Counter(replicas.parentFor(node), "soak");
      copies.set(node, shared);
      repeat(world, node, 20, async () => {
        log.possible++;
        const { value, error } = await attempt(world, node, "add", shared.add(), WRITE_FAILURES);
        if (!error) log.results.push({ value, promised: replicas.promised((copy) => copy >= value) });
        else if (error.delivered === "no") log.possible--;
      });
    },
    check(history) {
      const live = world.live.filter(({ channel }) => channel.view.primary && !channel.view.coordinator.observer);
      log.ends.push(...live.map((node) => copies.get(node)!.value));
      return [...replicas.check(history), ...checkCounter(log)];
    },
  };
}
