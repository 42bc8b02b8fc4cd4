/** Subscribers roam among gateways that crash, restart and are cut off, while every member sends. */
import type { Channel } from "../../src/channel/channel.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { Site } from "./site.ts";

const NAMES = ["a", "b", "c"];
const FAULTS = 8;

/**
 * What is wrong with a subscriber's log of `"sender:n"` and `"gap"`. Each sender counts from 1, and `last` says how far
 * those that survive got. Only after a gap may a sender's count jump.
 */
export function violationsOf(log: readonly unknown[], last: ReadonlyMap<string, number>): string[] {
  const violations: string[] = [];
  const seen = new Map<string, { n: number; gaps: number }>();
  let gaps = 0;
  const follow = (sender: string, n: number) => {
    const before = seen.get(sender) ?? { n: 0, gaps: 0 };
    if (n <= before.n) violations.push(`${sender}:${n} came after ${before.n}`);
    else if (n > before.n + 1 && before.gaps === gaps) violations.push(`${sender}:${before.n + 1} was silently missed`);
    seen.set(sender, { n, gaps });
  };
  for (const item of log) {
    const [sender, n] = String(item).split(":");
    if (item === "gap") gaps++;
    else follow(sender, Number(n));
  }
  for (const [sender, n] of last) follow(sender, n + 1);
  return violations;
}

export async function runSeed(seed: number): Promise<{ violations: string[]; counts: Record<string, number> }> {
  const sim = new Simulator({ seed, network: { delay: 1, jitter: 30 } });
  const chance = () => sim.random.next();
  // In the other seeds a gap is itself a violation.
  const harsh = seed % 3 === 0;
  const site = new Site(sim, harsh ? { history: 10_000, limits: { historyBytes: 16_000 } } : {});
  const channelOf = (name: string) => site.gateways.get(name)!.channel;
  const sent = new Map<Channel, number>();
  let merges = 0;
  let talking = true;
  const talk = async (name: string, channel: Channel) => {
    channel.watch("view", ({ merged }) => merged && merges++);
    for (let n = 1; talking && channelOf(name) === channel; n++) {
      sent.set(channel, n);
      await channel.send("n", `${channel.self.id}:${n}`, { delivery: chance() < 0.3 ? "total" : "fifo" });
      await sim.sleep(chance() * 200);
    }
  };
  // While a state of the application's is being set, messages wait before they reach the journal.
  const keepState = (channel: Channel) => channel.state("slow", { get: () => 0, set: () => sim.sleep(chance() * 300) });
  (await site.form(NAMES.join(""))).forEach(keepState);
  const listeners = [await site.listen("abc"), await site.listen("cba"), await site.listen("b")];
  for (const name of NAMES) talk(name, channelOf(name));
  for (let i = 0; i < FAULTS; i++) {
    await sim.advance(chance() * 1000);
    const name = NAMES[Math.floor(chance() * NAMES.length)];
    const fault = chance();
    if (fault < 0.4) {
      site.cut(name, "down");
      await sim.advance(chance() * 2000);
      site.cut(name, "up");
    } else if (fault < 0.85 || !harsh) {
      site.crash(name);
      await sim.advance(chance() * 500);
      const host = sim.restart(channelOf(name));
      const early = chance() < 0.5;
      const channel = early ? site.add(name, host) : sim.channel({ name }, host);
      keepState(channel);
      await sim.run(channel.connect("test"));
      if (!early) site.serve(name, channel);
      talk(name, channel);
      // Long enough for it to have its copy before the next crash takes the last other one.
      await sim.advance(1000);
    } else {
      sim.partition(channelOf(name));
      await sim.advance(chance() * 9000);
      sim.heal();
    }
    await site.united();
  }
  talking = false;
  await sim.advance(12_000);
  const last = new Map(NAMES.map(channelOf).map((channel) => [channel.self.id, sent.get(channel)!]));
  const violations = listeners.flatMap(({ log }) => violationsOf(log, last));
  const events = listeners.flatMap(({ events }) => events);
  const count = (kind: string) => events.filter((event) => event.kind === kind).length;
  if (!harsh && merges === 0) violations.push(...events.flatMap((event) => event.kind === "gap" ? event.reason : []));
  return { violations, counts: { messages: count("message"), reconnects: count("disconnected"), gaps: count("gap") } };
}
