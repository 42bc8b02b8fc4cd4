import type { ChannelOptions } from "../../mod.ts";
import type { Channel } from "../../src/channel/channel.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { join, together } from "../channel/group.ts";

/** One member for each letter of `names`, connected in that order, each with the block that `build` makes. */
export async function stage<Block>(names: string, build: (channel: Channel) => Block, options: ChannelOptions = {}) {
  const sim = new Simulator();
  const channels: Channel[] = [];
  const blocks: Block[] = [];
  /** What the channels raised as `error`. */
  const errors: { code: string; message: string }[] = [];

  async function add(name: string, own: ChannelOptions = {}): Promise<Block> {
    const channel = sim.channel({ ...options, ...own, name });
    channel.watch("error", (error) => errors.push(error));
    channels.push(channel);
    blocks.push(build(channel));
    await join(sim, channel);
    return blocks.at(-1)!;
  }

  /** Cuts these members off, and waits for the view of each side. */
  async function isolate(...minority: Channel[]): Promise<void> {
    sim.partition(minority);
    await together(sim, ...minority);
    await together(sim, ...channels.filter((channel) => !minority.includes(channel)));
  }

  /** Ends the partition, and waits until every block has passed the merge. */
  async function heal(): Promise<void> {
    sim.heal();
    await together(sim, ...channels);
    await settle();
  }

  /** Waits until all that has been sent has been handled. */
  function settle(): Promise<void> {
    const running = channels.filter((it) => it.status === "connected" && sim.hostOf(it).state === "running");
    return sim.run(Promise.all(running.map((channel) => channel.flush()))).then(() =>
      sim.until(() => running.every((channel) => Object.values(channel.stats().queues).every((depth) => depth === 0)))
    );
  }

  for (const name of names) await add(name);
  await together(sim, ...channels);
  return { sim, channels, blocks, errors, add, isolate, heal, settle };
}
