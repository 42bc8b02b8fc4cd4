import { assertEquals, assertInstanceOf, assertRejects } from "@std/assert";
import { type ChannelOptions, type Messages, type Methods, MusterError } from "../../mod.ts";
import type { Channel } from "../../src/channel/channel.ts";
import type { Simulator } from "../../src/testing/mod.ts";

type Connectable = Pick<Channel, "connect" | "status" | "view">;

/** Makes and connects one channel for each letter of `names`, in that order. */
export async function form<const M extends Messages, const C extends Methods>(
  sim: Simulator,
  names: string,
  options: ChannelOptions<M, C> = {},
): Promise<Channel<M, C>[]> {
  const channels = [...names].map((name) => sim.channel({ ...options, name }));
  await join(sim, ...channels);
  await together(sim, ...channels);
  return channels;
}

export async function join(sim: Simulator, ...channels: Connectable[]): Promise<void> {
  for (const channel of channels) await sim.run(channel.connect("test"));
}

/** Waits until these channels are in one view of exactly themselves. */
export function together(sim: Simulator, ...channels: Connectable[]): Promise<void> {
  const agrees = ({ status, view }: Connectable) =>
    status === "connected" && view.members.length === channels.length && view.id === channels[0].view.id;
  return sim.until(() => channels.every((channel) => channel.status === "connected" && agrees(channel)));
}

export function isIdle(channel: Pick<Channel, "stats">): boolean {
  return Object.values(channel.stats().queues).every((depth) => depth === 0);
}

/** The error with which `promise` rejects, once it is known to have this code. */
export async function failure(sim: Simulator, promise: Promise<unknown>, code: string): Promise<MusterError> {
  const error = await assertRejects(() => sim.run(promise));
  assertInstanceOf(error, MusterError);
  assertEquals(error.code, code, error.message);
  return error;
}

export function names(members: readonly { name: string }[]): string {
  return members.map(({ name }) => name).join("");
}

export function forever(): Promise<never> {
  return new Promise(() => {});
}
