import type { Layer, LayerHooks, MusterError } from "../../mod.ts";
import type { Channel } from "../../src/channel/channel.ts";
import type { Simulator } from "../../src/testing/mod.ts";
import { join, together } from "../channel/group.ts";

export function layer(name: string, hooks: LayerHooks): Layer {
  return { name, start: () => hooks };
}

/** A connected member, and what it has had: the data of its messages of type `m`, and its events of failure. */
export interface Witness {
  readonly channel: Channel;
  readonly got: unknown[];
  readonly invalid: MusterError[];
  readonly errors: MusterError[];
}

/** Forms a group of one member for each stack, named a, b and so on. Each answers the method `echo`. */
export async function withStacks(sim: Simulator, ...stacks: Layer[][]): Promise<Witness[]> {
  const members = stacks.map((layers, i) => {
    const channel = sim.channel({ name: "abcdef"[i], layers });
    const member: Witness = { channel, got: [], invalid: [], errors: [] };
    channel.on("m", ({ data }) => member.got.push(data));
    channel.handle("echo", (input) => input);
    channel.watch("invalid", (error) => member.invalid.push(error));
    channel.watch("error", (error) => member.errors.push(error));
    return member;
  });
  const channels = members.map(({ channel }) => channel);
  await join(sim, ...channels);
  await together(sim, ...channels);
  return members;
}

/** Sends each value as an `m`, and waits until everyone has dealt with them. */
export async function say(sim: Simulator, { channel }: Witness, ...values: unknown[]): Promise<void> {
  for (const value of values) await sim.run(channel.send("m", value));
  await sim.until(() => channel.stats().queues.windowBytes === 0);
}
