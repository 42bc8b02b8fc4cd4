/** `merge: "entries"`, and deadlines in any merge, through the public API. */
import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { ReplicatedMap } from "../../src/blocks/mod.ts";
import { join, together } from "../channel/group.ts";
import { stage } from "./stage.ts";

const byEntries = (channel) => new ReplicatedMap(channel, "m", { merge: "entries" });
const entriesOf = (map) => Object.fromEntries(map);

for (const past of [true, false]) {
  test(`a split of ${past ? "a written" : "an empty"} map keeps both sides' writes, and the later of two`, async () => {
    const { sim, channels, blocks, errors, isolate, heal, settle } = await stage("abc", byEntries);
    const [a, , c] = blocks;
    const told = channels.map(() => []);
    channels.forEach((channel, n) => channel.watch("discarded", ({ keys }) => told[n].push(...keys)));
    if (past) await sim.run(a.set("logout", 0));
    await settle();
    await isolate(channels[2]);
    const writes = [
      () => Promise.all([a.set("first", "a"), a.set("logout", 1), a.increment("n", 1), a.set("a", 1, { owned: true })]),
      () => Promise.all([c.set("first", "c"), c.set("second", "c"), c.increment("n", 10), c.delete("logout")]),
      () => Promise.all([a.set("second", "a"), c.set("c", 1, { owned: true })]),
    ];
    for (const write of writes) await sim.run(write()), await sim.advance(20_000);
    await heal();
    assertEquals(blocks.map(entriesOf), blocks.map(() => ({ first: "c", second: "a", n: 11, a: 1, c: 1 })));
    assertEquals([told.map((keys) => keys.sort()), errors], [
      [["first", "logout"], ["first", "logout"], ["second"]],
      [],
    ]);
  });
}

test("three sides that meet one after another count each increment once, if one member asks for it", async () => {
  const build = (channel) =>
    new ReplicatedMap(channel, "m", channel.describe().name === "b" ? { merge: "entries" } : {});
  const { sim, channels, blocks, heal, settle } = await stage("abc", build);
  await sim.run(Promise.all([blocks[0].increment("n"), blocks[0].set("k", 0)]));
  await settle();
  sim.partition(...channels);
  for (const channel of channels) await together(sim, channel);
  await sim.run(Promise.all([...blocks.map((map, n) => map.increment("n", 10 ** (n + 1))), blocks[2].delete("k")]));
  sim.heal();
  sim.partition(channels[2]);
  await together(sim, channels[0], channels[1]);
  assertEquals(await sim.run(blocks[0].increment("n", 10_000)), 10_111);
  await heal();
  assertEquals(blocks.map(entriesOf), blocks.map(() => ({ n: 11_111 })));
});

test("under a quorum one side wins, so that no confirmed write gives way", async () => {
  const { sim, channels, blocks, isolate, heal, settle } = await stage("abcde", byEntries, { quorum: 2 });
  await sim.run(blocks[0].set("k", 0));
  await settle();
  await isolate(channels[3], channels[4]);
  await sim.run(Promise.all([blocks[0].set("one", 1), blocks[4].set("other", 1)]));
  await heal();
  assertEquals(blocks.map((map) => map.size), [2, 2, 2, 2, 2]);
});

for (const merge of ["winner", "entries"]) {
  test(`deadlines and maxEntries hold in a merge with a group that was founded by mistake, by ${merge}`, async () => {
    const build = (channel) => new ReplicatedMap(channel, "m", { merge, ttl: 1_000_000, maxEntries: 3 });
    const { sim, channels, blocks: [a], heal } = await stage("a", build);
    await sim.run(Promise.all(["oldest", "old 1", "old 2"].map((key) => a.set(key, 1))));
    const deadlines = { "old 1": sim.now + 1_000_000 };
    await sim.advance(50_000);
    const stranger = sim.channel();
    const x = build(stranger);
    sim.partition(stranger);
    await join(sim, stranger);
    channels.push(stranger);
    await sim.run(x.set("new", 1));
    deadlines.new = sim.now + 1_000_000;
    await sim.advance(30_000);
    await heal();
    await sim.advance(100);
    for (const map of [a, x]) {
      assertEquals([...map.keys()], ["old 1", "old 2", "new"]);
      for (const [key, at] of Object.entries(deadlines)) assert(Math.abs(map.ttlOf(key) - (at - sim.now)) < 50, key);
    }
  });
}
