import { assert } from "@std/assert";
import { blocksStatusOf } from "../../src/admin/blocks.ts";
import type { Channel } from "../../src/channel/channel.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { stage } from "../blocks/stage.ts";
import { failure, join } from "../channel/group.ts";

/** How many entries a member holds in its maps, those that are overdue included. */
export function heldBy(channel: Channel): { entries: number; bytes: number } {
  return blocksStatusOf(channel, undefined);
}

/** Holds up all that this member is sent, so that its copy is behind. */
export function lag(sim: Simulator, channel: Channel): void {
  sim.filter(({ to }) => to.host === sim.hostOf(channel).ip ? { delay: 200 } : undefined);
}

/**
 * Checks that each of a store's calls fails clearly, and at once, before `connect`, without a quorum and after either
 * `close`, and within its `timeout` of 1,000 while a silent member holds the group up.
 */
export async function checkFailures<Store extends { close(): Promise<void> }>(
  make: (channel: Channel, options?: { timeout: number }) => Store,
  calls: (store: Store) => (() => Promise<unknown>)[],
): Promise<void> {
  async function allFail(sim: Simulator, store: Store, code: string, withinMs = 1) {
    const start = sim.now;
    const started = calls(store).map((call) => call());
    await sim.run(Promise.allSettled(started));
    assert(sim.now - start <= withinMs, `${code} took ${sim.now - start} ms`);
    for (const result of started) await failure(sim, result, code);
  }

  const alone = new Simulator();
  const channel = alone.channel();
  const early = make(channel);
  await allFail(alone, early, "not-connected");
  await join(alone, channel);
  for (const call of calls(early)) await alone.run(call());
  await alone.run(early.close());
  await allFail(alone, early, "closed");
  const late = make(channel);
  for (const call of calls(late)) await alone.run(call());
  await alone.run(channel.close());
  await allFail(alone, late, "closed");
  await alone.run(late.close());

  const group = await stage("abc", (channel) => make(channel, { timeout: 1000 }), { quorum: 2 });
  const { sim, channels: [, , c], blocks: [, , store] } = group;
  sim.partition([c]);
  await allFail(sim, store, "timeout", 1001);
  await group.isolate(c);
  await allFail(sim, store, "no-quorum");
  await group.heal();
  for (const call of calls(store)) await sim.run(call());
}
