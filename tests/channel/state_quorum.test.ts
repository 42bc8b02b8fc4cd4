/** A write that a quorum confirmed outlives splits and merges that overlap. Nobody crashes or restarts here. */
import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { ReplicatedMap } from "../../src/blocks/mod.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { stage } from "../blocks/stage.ts";
import { adder, adders, channelsOf, split, totalsAfterHealing, unite } from "./adders.ts";
import { join, together } from "./group.ts";

const DURABLY = { delivery: "total", ack: "handled", until: "quorum" } as const;
const addDurably = ({ channel }, n: number) => channel.send("add", n, DURABLY);
const hasMembers = ({ view }, count: number) => view.members.length === count;

for (const rank of [0, 2]) {
  test(`member ${rank}, which has no quorum option and writes alone, loses to those that have one`, async () => {
    for (let seed = 1; seed <= 5; seed++) {
      const sim = new Simulator({ seed });
      const members = [0, 1, 2].map((n) => adder(sim, `m${n}`, n === rank ? {} : { quorum: 2 }));
      const [lone, pair] = [members[rank], members.filter((_, n) => n !== rank)];
      await join(sim, ...channelsOf(members));
      await unite(sim, ...members);
      await sim.run(addDurably(lone, 1));
      await split(sim, pair, [lone]);
      await sim.run(addDurably(pair[0], 10));
      for (let n = 1; n < seed; n++) await sim.run(addDurably(lone, 100));
      assertEquals(await totalsAfterHealing(sim, ...members), [11, 11, 11], `seed ${seed}`);
    }
  });

  test(`after a three-way split, member ${rank}'s copy loses to those with a confirmed write`, async () => {
    const sim = new Simulator();
    const members = await adders(sim, "abc", { quorum: 2 });

    const [lone, pair] = [members[rank], members.filter((_, n) => n !== rank)];
    await sim.run(addDurably(lone, 1));
    await unite(sim, ...members);
    sim.partition(lone.channel);
    await sim.run(addDurably(pair[0], 10));
    sim.partition(...channelsOf(pair));
    for (const member of members) await unite(sim, member);
    // More updates, of the kind that needs no quorum.
    for (let n = 0; n < 3; n++) await sim.run(lone.channel.send("add", 100));
    assertEquals(await totalsAfterHealing(sim, ...members), [11, 11, 11]);
  });
}

test("a copy that has lost a merge confirms no write before it is replaced", async () => {
  const outcomes = new Set();
  for (const transferMs of [0, 60_000]) {
    const sim = new Simulator();
    let delayMs = 0;
    const [a, b, c] = [..."abc"].map((name) => {
      const member = adder(sim, name, { quorum: 2, timeouts: { state: 120_000 } }, {
        get() {
          const total = member.total;
          return (async function* () {
            await sim.sleep(delayMs);
            yield Uint8Array.of(total);
          })();
        },
        async set(stream) {
          for await (const bytes of stream) if (bytes.length > 0) member.total = bytes[0];
        },
      });
      return member;
    });
    // It has no state, so it sees each view at once.
    const views = c.channel.scope("views");
    await join(sim, a.channel, b.channel, c.channel);
    await unite(sim, a, b, c);
    await split(sim, [a, b], [c]);
    await sim.run(addDurably(a, 1));

    delayMs = transferMs;
    sim.heal();
    sim.partition(b.channel);
    await sim.until(() => hasMembers(views, 2));
    // Its own receipt and that of `a` would make a quorum.
    const write = addDurably(c, 10).then(() => "confirmed", () => "failed");
    await sim.until(() => a.total === 11);
    await sim.advance(100);
    delayMs = 0;
    sim.heal();
    sim.partition(a.channel);
    const outcome = await sim.run(write);
    await unite(sim, b, c);
    outcomes.add(outcome);
    assertEquals([b.total, c.total], outcome === "confirmed" ? [11, 11] : [1, 1], outcome);
    await sim.run(addDurably(b, 100));
    const expected = b.total;
    assertEquals(await totalsAfterHealing(sim, a, b, c), [expected, expected, expected]);
  }
  assertEquals([...outcomes], ["confirmed", "failed"]);
});

test("two members that come back in turn, and are cut off during their transfers, end with the group's copy", async () => {
  const options = { quorum: 3, limits: { messageBytes: 2048 } };
  const scene = await stage("abcxy", (channel) => new ReplicatedMap(channel, "m"), options);
  const { sim, channels: [a, b, c, x, y], blocks: maps, errors, heal, settle } = scene;
  await sim.run(Promise.all(Array.from({ length: 80 }, (_, n) => maps[0].set(`${n}`, new Uint8Array(1000)))));
  await settle();
  sim.partition([a, b, c], x, y);
  for (const side of [[a, b, c], [x], [y]]) await together(sim, ...side);
  await sim.run(maps[0].set("while apart", 1));

  const far = [x, y].map((channel) => sim.hostOf(channel).ip);
  const hurry = sim.filter(({ from }) => far.includes(from.host) ? { delay: 50 } : undefined);
  sim.heal();
  sim.partition(y);
  await sim.until(() => hasMembers(a, 4));
  const write = maps[0].set("between the merges", 1);
  sim.heal();
  await sim.until(() => hasMembers(a, 5));
  await sim.run(write);
  assert(!maps[3].has("while apart") && !maps[4].has("while apart"), "both transfers are still under way");
  sim.partition([a, b, c], [x, y]);
  await together(sim, a, b, c);
  await together(sim, x, y);
  hurry();
  await heal();

  assertEquals(await sim.run(maps[4].setIfAbsent("between the merges", 2)), false);
  assertEquals([maps[0].size, errors], [82, []]);
  for (const map of maps) assertEquals(new Map(map), new Map(maps[0]));
});

test("an observer's receipt does not confirm a write", async () => {
  const sim = new Simulator();
  const [a, b] = await adders(sim, "ab", { quorum: 2 });
  const observer = adder(sim, "o", { observer: true });
  await join(sim, observer.channel);
  await unite(sim, a, b, observer);
  b.channel.on("add", () => sim.sleep(1000));
  let confirmed = false;
  const write = addDurably(a, 1).then(() => confirmed = true);
  await sim.advance(500);
  assertEquals([observer.total, confirmed], [1, false]);
  await sim.run(write);
});
