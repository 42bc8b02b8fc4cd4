import type { MusterError } from "../../../src/base/errors.ts";
import type { Node, World } from "../../testing/soak/world.ts";

/** How anything may fail that is under way when its member leaves, or that finds the queue full. */
const ALWAYS = ["closed", "not-connected", "overloaded"];
/** How a write may fail in a partition or a merge. */
export const WRITE_FAILURES = ["no-quorum", "state-failed"];

export type Outcome<T> = { readonly value: T; readonly error?: undefined } | { value?: undefined; error: MusterError };

/** Calls `act` at random times while the node can act: about `times` in the whole group, whatever its size. */
export async function repeat(world: World, node: Node, times: number, act: () => unknown): Promise<void> {
  const { sim, random, plan } = world;
  while (!world.calm && node.channel.status !== "closed" && node.host.state !== "crashed") {
    await sim.sleep(random.between(0, 2 * plan.size * plan.stormMs / times));
    if (!world.calm && !node.gone && node.host.state === "running" && node.channel.status === "connected") act();
  }
}

/** Calls `act` the moment that `connect` has succeeded, for half of the connections, as a program's first write. */
export function onArrival(world: World, node: Node, act: () => unknown): void {
  node.channel.watch("connected", () => {
    if (world.calm || node.gone || world.random.chance(0.5)) return;
    world.count("writes at once after connect");
    act();
  });
}

/** Requires that a promise settles, and that it fails only in one of these ways. `detail` is for the trace. */
export async function attempt<T>(
  world: World,
  node: Node,
  what: string,
  promise: Promise<T>,
  codes: readonly string[],
  detail = "",
): Promise<Outcome<T>> {
  if (detail) world.note(`${node.host.name} begins ${what} ${detail}`);
  await world.track(node, what, promise, [...ALWAYS, ...codes]);
  const outcome: Outcome<T> = await promise.then((value) => ({ value }), (error) => ({ error }));
  world.count(outcome.error ? `${what} failed` : what);
  world.note(
    `${node.host.name} ${what}${detail && " "}${detail}: ${
      outcome.error?.message ?? (outcome.value === false ? "false" : "done")
    }`,
  );
  return outcome;
}

/** The groups of items that have the same key. */
export function groupBy<T>(items: Iterable<T>, keyOf: (item: T) => unknown): T[][] {
  const groups = new Map<unknown, T[]>();
  for (const item of items) {
    const key = keyOf(item);
    if (!groups.get(key)?.push(item)) groups.set(key, [item]);
  }
  return [...groups.values()];
}

/** The groups of items that have the same key and should have the same value, but do not. */
export function disagreements<T>(items: Iterable<T>, keyOf: (item: T) => unknown, valueOf: (item: T) => unknown) {
  return groupBy(items, keyOf).filter((group) => new Set(group.map(valueOf)).size > 1);
}
