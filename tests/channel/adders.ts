import type { ChannelOptions, ValueState } from "../../mod.ts";
import type { Simulator } from "../../src/testing/mod.ts";
import { isIdle, join, together } from "./group.ts";

/** A member whose state is a sum, since a sum shows an update that is applied twice and a map would hide it. */
export function adder(
  sim: Simulator,
  name: string,
  options: ChannelOptions = {},
  state: Partial<ValueState<number>> = {},
) {
  const channel = sim.channel({ name, ...options });
  const member = { channel, total: 0, gets: 0, sets: 0 };
  channel.on("add", ({ data }) => void (member.total += data as number));
  channel.state("total", {
    get: () => (member.gets++, member.total),
    set: (value: number) => (member.sets++, member.total = value),
    ...state,
  });
  return member;
}
export type Adder = ReturnType<typeof adder>;

export const channelsOf = (members: Adder[]) => members.map(({ channel }) => channel);

export async function adders(
  sim: Simulator,
  names: string,
  options?: ChannelOptions,
  state?: Partial<ValueState<number>>,
) {
  const members = [...names].map((name) => adder(sim, name, options, state));
  await join(sim, ...channelsOf(members));
  await unite(sim, ...members);
  return members;
}

export async function unite(sim: Simulator, ...members: Adder[]): Promise<void> {
  await together(sim, ...channelsOf(members));
  await sim.until(() => members.every(({ channel }) => isIdle(channel)));
}

export function add(sim: Simulator, { channel }: Adder, n: number) {
  return sim.run(channel.send("add", n, { ack: "handled" }));
}

export async function split(sim: Simulator, left: Adder[], right: Adder[]): Promise<void> {
  sim.partition(channelsOf(left), channelsOf(right));
  await unite(sim, ...left);
  await unite(sim, ...right);
}

export async function totalsAfterHealing(sim: Simulator, ...members: Adder[]): Promise<number[]> {
  sim.heal();
  await unite(sim, ...members);
  return members.map(({ total }) => total);
}
