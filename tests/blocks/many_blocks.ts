/** Takes a simulated group with many blocks through its founding, a join, a split and a merge. */
import type { ChannelOptions } from "../../mod.ts";
import type { Channel } from "../../src/channel/channel.ts";
import { Counter, ReplicatedMap } from "../../src/blocks/mod.ts";
import { Simulator } from "../../src/testing/mod.ts";

/** One member's blocks: every other one is a map, and the rest are counters. */
export interface Holder {
  readonly channel: Channel;
  readonly blocks: readonly (ReplicatedMap<number> | Counter)[];
}

/** Runs one step, and may measure it. */
export type Observer = (step: string, run: () => Promise<unknown>, channels: readonly Channel[]) => Promise<unknown>;

export function holder(sim: Simulator, blockCount: number, options?: ChannelOptions): Holder {
  const channel = sim.channel(options);
  const blocks = Array.from(
    { length: blockCount },
    (_, n) => n % 2 ? new Counter(channel, `tenant-${n}`) : new ReplicatedMap<number>(channel, `tenant-${n}`),
  );
  return { channel, blocks };
}

/** Every block is written before the join, and on both sides of the split. Throws if a copy is not as it should be. */
export async function joinSplitAndMerge(
  memberCount: number,
  blockCount: number,
  observe: Observer = (_, run) => run(),
): Promise<void> {
  const sim = new Simulator({ network: { splitting: 0 } });
  const all = Array.from({ length: memberCount }, () => holder(sim, blockCount));
  const channels = all.map(({ channel }) => channel);
  const founders = all.slice(0, -1);
  const [losers, winners] = [all.slice(0, memberCount >> 2), all.slice(memberCount >> 2)];
  const errors: string[] = [];
  let discards = 0;
  for (const channel of channels) {
    channel.watch("error", ({ message }) => errors.push(message));
    channel.watch("discarded", () => discards++);
  }

  async function settle(members: readonly Holder[]): Promise<void> {
    const agrees = ({ channel: { view } }: Holder) =>
      view.members.length === members.length && view.id === members[0].channel.view.id;
    await sim.until(() => members.every(agrees));
    // A flush waits behind the transfers of all members but its own.
    await sim.run(Promise.all(members.slice(0, 2).map(({ channel }) => channel.flush())));
  }

  async function connect(joiners: readonly Holder[], members: readonly Holder[]): Promise<void> {
    await sim.run(Promise.all(joiners.map(({ channel }) => channel.connect("many"))));
    await settle(members);
  }

  async function write(members: readonly Holder[], value: number): Promise<void> {
    const writes = members[0].blocks.map((block, n) =>
      block instanceof Counter ? block.add(n + value - block.value) : block.set("key", n + value)
    );
    await sim.run(Promise.all(writes));
    await settle(members);
  }

  function check(members: readonly Holder[], value: number, expectedDiscards: number): void {
    if (errors.length > 0) throw new Error(`${errors.length} errors, the first: ${errors[0]}`);
    if (discards !== expectedDiscards) throw new Error(`${discards} discards, and not ${expectedDiscards}`);
    for (const { channel, blocks } of members) {
      blocks.forEach((block, n) => {
        const held = block instanceof Counter ? String(block.value) : [...block.values()].join();
        if (held !== String(n + value)) throw new Error(`${channel.self.name} holds "${held}" in block ${n}`);
      });
    }
  }

  await observe("founding", () => connect(founders, founders), channels);
  await observe("a write to each block", () => write(founders, 1), channels);
  await observe("a join", () => connect(all.slice(-1), all), channels);
  check(all, 1, 0);
  await observe("a split", async () => {
    sim.partition(losers.map(({ channel }) => channel));
    await settle(winners);
    await settle(losers);
  }, channels);
  await write(winners, 2);
  await write(losers, 3);
  check(losers, 3, 0);
  await observe("a merge", () => (sim.heal(), settle(all)), channels);
  check(all, 2, losers.length * blockCount);
  await observe("closing", () => sim.run(Promise.all(channels.map((channel) => channel.close()))), channels);
}
