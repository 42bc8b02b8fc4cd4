import { z } from "zod";
import type { ChannelOptions } from "../../mod.ts";
import { Actors } from "../../src/actors/mod.ts";
import { SimulatedStorage, Simulator } from "../../src/testing/mod.ts";
import { forever, join, together } from "../channel/group.ts";

export const KEYS = Array.from({ length: 300 }, (_, index) => `key-${index}`);

const number = { input: z.number(), output: z.number() };
const methods = {
  add: number,
  /** Adds 1, and takes that many milliseconds. */
  slow: number,
  save: number,
  hang: number,
  alarm: { input: z.number().nullable(), output: z.void() },
  clear: { input: z.void(), output: z.void() },
  look: { input: z.void(), output: z.object({ total: z.number(), token: z.number(), at: z.string() }) },
};

export interface FleetOptions {
  readonly channel?: ChannelOptions;
  /** Further options of the actors. */
  readonly actors?: object;
  readonly stored?: boolean;
  readonly seed?: number;
}

/** Members with actors that count. A capital letter in `names` is a member that only calls. */
export async function fleet(names: string, options: FleetOptions = {}) {
  const sim = new Simulator({ seed: options.seed });
  const storage = new SimulatedStorage(sim);
  const errors: { code: string; message: string }[] = [];
  const discards: { at: string; keys: readonly string[]; value: unknown }[] = [];
  const rung: { key: string; at: string; time: number }[] = [];
  /** By key, the last actor that had a call. */
  const seen = new Map();
  const members: ReturnType<typeof make>[] = [];

  function make(name: string, own: object = {}) {
    const channel = sim.channel({ ...options.channel, name });
    const host = sim.hostOf(channel);
    channel.watch("error", (error) => errors.push(error));
    channel.watch("discarded", ({ keys, value }) => discards.push({ at: name, keys, value }));
    const add = (amount, actor) => (seen.set(actor.key, actor), actor.state.total += amount);
    const handlers = {
      add,
      async slow(ms, actor) {
        const total = add(0, actor);
        await host.sleep(ms);
        return actor.state.total = total + 1;
      },
      async save(amount, actor) {
        const total = add(amount, actor);
        await actor.save();
        return total;
      },
      hang: (amount, actor) => (add(amount, actor), forever()),
      alarm: (ms, actor) => actor.alarm(ms),
      clear: (_, actor) => actor.clear(),
      look: (_, actor) => ({ total: add(0, actor), token: actor.token, at: name }),
    };
    const build = () =>
      new Actors(channel, "sums", {
        methods,
        state: z.object({ total: z.number() }),
        initial: () => ({ total: 0 }),
        ...name === name.toLowerCase() && { handlers },
        alarm: ({ key }) => void rung.push({ key, at: name, time: sim.now }),
        ...options.stored && { storage: storage.on(host) },
        ...options.actors,
        ...own,
      });
    const counts = () => channel.stats().scopes!["$actors:sums"];
    return { name, channel, host, build, counts, actors: build() };
  }

  const live = () => members.filter(({ channel, host }) => channel.status === "connected" && host.state !== "crashed");

  async function add(name: string, own?: object) {
    const member = make(name, own);
    members.push(member);
    await join(sim, member.channel);
    return member;
  }

  /** Waits until the live members are in one view, and the hosts have equal shares. */
  async function settle(): Promise<void> {
    await together(sim, ...live().map(({ channel }) => channel));
    const hosts = live().filter(({ name, channel }) => name === name.toLowerCase() && channel.stats().scopes);
    const isEven = () => {
      const shares = hosts.map(({ counts }) => counts().shards);
      return shares.reduce((a, b) => a + b) === 256 && Math.max(...shares) - Math.min(...shares) <= 1;
    };
    for (let waited = 0; hosts.length > 0 && !isEven(); waited += 50) {
      if (waited > 60_000) throw new Error(`Uneven: ${hosts.map(({ counts }) => counts().shards)}`);
      await sim.advance(50);
    }
    await sim.advance(50);
  }

  for (const name of names) await add(name);
  await settle();
  return { sim, storage, members, errors, discards, rung, seen, add, settle };
}

export type FleetMember = Awaited<ReturnType<typeof fleet>>["members"][number];

/** The keys that `member` owns. */
export function keysAt({ actors, channel }: FleetMember): string[] {
  return KEYS.filter((key) => actors.ownerOf(key)?.id === channel.self.id);
}

export function callEach(sim: Simulator, { actors }: FleetMember, method, input?, keys = KEYS) {
  return sim.run(Promise.all(keys.map((key) => actors.call(key, method, input))));
}
