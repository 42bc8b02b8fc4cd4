/** Which state wins when restarts have let a quorum form without those that remember the last one. */
import { test } from "node:test";
import { assertEquals } from "@std/assert";
import { Simulator } from "../../src/testing/mod.ts";
import { type Adder, adder, adders, channelsOf, split, totalsAfterHealing, unite } from "./adders.ts";
import { failure, isIdle, join, together } from "./group.ts";

const QUORUM = { quorum: 2 };
const DURABLY = { delivery: "total", ack: "handled", until: "quorum" } as const;

function addDurably(sim: Simulator, { channel }: Adder, n: number) {
  return sim.run(channel.send("add", n, DURABLY));
}

/** By this member's clock, its last quorum then lies before that of any other. */
function addAnHour(sim: Simulator, { channel }: Adder): void {
  const { clock } = sim.hostOf(channel).adapter;
  const now = clock.now.bind(clock);
  clock.now = () => now() + 3_600_000;
}

async function crash(sim: Simulator, dead: Adder[], ...left: Adder[]): Promise<void> {
  for (const { channel } of dead) sim.crash(channel);
  await unite(sim, ...left);
}

/** Starts new members that meet only `others`, while `apart` is out of reach. */
async function start(sim: Simulator, names: string, others: Adder[], apart: Adder): Promise<Adder[]> {
  const fresh = [...names].map((name) => adder(sim, name, QUORUM));
  sim.heal();
  sim.partition(apart.channel);
  await join(sim, ...channelsOf(fresh));
  await unite(sim, ...others, ...fresh);
  return fresh;
}

/** The survivor of a group that had the total 1, cut off, and the new members that have replaced the rest. */
async function restartMajority(sim: Simulator, names = "de"): Promise<Adder[]> {
  const [a, b, c] = await adders(sim, "abc", QUORUM);
  await addDurably(sim, a, 1);
  await crash(sim, [b, c], a);
  return [a, ...await start(sim, names, [], a)];
}

test("a restarted majority keeps what it has written, whatever the ballots and the clocks say", async () => {
  const sim = new Simulator();
  const [a, d, e] = await restartMajority(sim);
  await addDurably(sim, d, 10);
  for (const member of [d, e]) addAnHour(sim, member);
  assertEquals(await totalsAfterHealing(sim, a, d, e), [10, 10, 10]);
});

test("the last member of a restarted majority keeps its writes too", async () => {
  const sim = new Simulator();
  const [a, d, e] = await restartMajority(sim);
  await addDurably(sim, d, 10);
  await crash(sim, [e], d);
  assertEquals(await totalsAfterHealing(sim, a, d), [10, 10]);
});

test("it does so against a survivor with more updates, whoever has connected again since", async () => {
  for (const again of ["", "a", "d", "da"]) {
    const sim = new Simulator();
    const [a, d, e] = await restartMajority(sim);
    for (let n = 0; n < 5; n++) await sim.run(a.channel.send("add", 1));
    await addDurably(sim, d, 10);
    await crash(sim, [e], d);
    for (const name of again) {
      await sim.run({ a, d }[name].channel.disconnect());
      await join(sim, { a, d }[name].channel);
    }
    assertEquals(await totalsAfterHealing(sim, a, d), [10, 10], again);
  }
});

test("the survivor's state is the later again once it has had a quorum of its own", async () => {
  const sim = new Simulator();
  const [a, d, e] = await restartMajority(sim);
  await addDurably(sim, d, 10);
  await crash(sim, [e], d);
  const [f] = await start(sim, "f", [a], d);
  await addDurably(sim, a, 100);
  await crash(sim, [a], f);
  assertEquals(await totalsAfterHealing(sim, d, f), [101, 101]);
});

test("a minority that a restarted member makes a quorum keeps its writes, although it has missed ballots", async () => {
  const sim = new Simulator();
  const [a, b, c] = await adders(sim, "abc", QUORUM);
  await addDurably(sim, a, 1);
  await split(sim, [a, b], [c]);
  for (let cuts = 0; cuts < 4; cuts++) await sim.run(a.channel.fetchState("total"));
  await crash(sim, [b], a);
  const [d] = await start(sim, "d", [c], a);
  await addDurably(sim, c, 10);
  await crash(sim, [d], c);
  assertEquals(await totalsAfterHealing(sim, a, c), [11, 11]);
});

test("without a restart the ballots decide, whatever a clock says", async () => {
  const sim = new Simulator();
  const [a, b, c] = await adders(sim, "abc", QUORUM);
  await addDurably(sim, a, 1);
  sim.partition([a.channel], [b.channel], [c.channel]);
  for (const member of [a, b, c]) await unite(sim, member);
  sim.heal();
  await split(sim, [a, b], [c]);
  await addDurably(sim, a, 10);
  await crash(sim, [b], a);
  addAnHour(sim, a);
  assertEquals(await totalsAfterHealing(sim, a, c), [11, 11]);
});

test("a write that was refused does not make an empty state beat real data", async () => {
  const sim = new Simulator();
  const [a, d, e] = await restartMajority(sim);
  sim.crash(e.channel);
  await failure(sim, d.channel.send("add", 10, DURABLY), "no-quorum");
  const [f] = await start(sim, "f", [d], a);
  assertEquals(await totalsAfterHealing(sim, a, d, f), [1, 1, 1]);
});

test("an observer that takes an empty state does not make it beat real data", async () => {
  const sim = new Simulator();
  const [a, b, c] = await adders(sim, "abc", QUORUM);
  const observer = adder(sim, "o", { ...QUORUM, observer: true });
  await join(sim, observer.channel);
  await addDurably(sim, a, 1);
  await split(sim, [a, b, c], [observer]);
  await crash(sim, [b, c], a);
  const [d, e] = await start(sim, "de", [observer], a);
  assertEquals(await totalsAfterHealing(sim, a, d, e, observer), [1, 1, 1, 1]);
});

for (const hasState of [true, false]) {
  test(`a first write that races the merge is kept, ${hasState ? "with" : "without"} the state`, async () => {
    const healed = async () => {
      const sim = new Simulator({ network: { delay: 1 } });
      const members = await restartMajority(sim, hasState ? "de" : "d");
      const writer = hasState ? members[2].channel : sim.channel({ name: "e", ...QUORUM });
      sim.partition(members[0].channel);
      if (!hasState) await join(sim, writer);
      sim.heal();
      return { sim, members, writer, everyone: [...new Set([...channelsOf(members), writer])] };
    };
    const rehearsal = await healed();
    await together(rehearsal.sim, ...rehearsal.everyone);
    const outcomes = new Set<string>();
    for (let earlyMs = 0; earlyMs <= 12; earlyMs++) {
      const { sim, members, writer, everyone } = await healed();
      await sim.advance(rehearsal.sim.now - earlyMs - sim.now);
      const outcome = await sim.run(writer.send("add", 10, DURABLY).then(() => "resolved", ({ code }) => code));
      await together(sim, ...everyone);
      await sim.until(() => members.every(({ channel }) => isIdle(channel)));
      for (const { total } of members) outcomes.add(`${outcome} ${total}`);
    }
    // It comes before the cut and makes its side win, or after it and so after the 1 of the survivor.
    assertEquals(outcomes, new Set(["resolved 10", "resolved 11"]));
  });
}
