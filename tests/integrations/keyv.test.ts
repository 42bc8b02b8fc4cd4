import { test } from "node:test";
import { assert, assertEquals, assertThrows } from "@std/assert";
import { Buffer } from "node:buffer";
import { createCache } from "cache-manager";
import { Keyv as Keyv5 } from "keyv";
import { Keyv as Keyv6 } from "keyv6";
import { keyvStore } from "../../src/integrations/keyv/mod.ts";
import { SimulatedStorage, Simulator } from "../../src/testing/mod.ts";
import { stage } from "../blocks/stage.ts";
import { failure, join } from "../channel/group.ts";
import { checkFailures, heldBy, lag } from "./stores_stage.ts";

const HOUR = 3_600_000;

async function entriesOf(keyv) {
  const entries = [];
  for await (const entry of keyv.iterator()) entries.push(entry);
  return entries.sort();
}

for (const [version, Keyv] of [[5, Keyv5], [6, Keyv6]]) {
  const make = (channel, options = {}, own = {}) => new Keyv({ store: keyvStore(channel, own), ...options });

  test(`Keyv ${version}: a write is seen at once at a member that lags, with its types`, async () => {
    const { sim, channels, blocks: [a, b] } = await stage("ab", make);
    lag(sim, channels[1]);
    const value = { bytes: Buffer.from([1]), list: [null, ":text"] };
    await sim.run(a.set("key", value));
    assertEquals(await sim.run(b.get("key")), value);
    assertEquals(await sim.run(a.delete("key")), true);
    assertEquals(await sim.run(b.has("key")), false);
    await sim.run(a.set("other", 1));
    assertEquals(await sim.run(entriesOf(b)), [["other", 1]]);
  });

  test(`Keyv ${version}: entries that nobody reads expire and free their memory`, async () => {
    const { sim, channels, blocks: [a] } = await stage("ab", (channel) => make(channel, { ttl: 100_000 }));
    await sim.run(a.setMany([{ key: "default", value: 1 }, { key: "long", value: 2, ttl: 200_000 }]));
    await sim.run(a.set("ages", 3, 1e14));
    const held = () => channels.map((channel) => heldBy(channel).entries);
    assertEquals(held()[0], 3);
    await sim.advance(101_000);
    assertEquals(held(), [2, 2]);
    await sim.advance(100_000);
    assertEquals(held(), [1, 1]);
  });

  test(`Keyv ${version}: the calls for many keys answer for each`, async () => {
    const { sim, blocks: [a, b] } = await stage("ab", make);
    assertEquals(await sim.run(a.setMany([..."xyz"].map((key) => ({ key, value: key })))), [true, true, true]);
    assertEquals(await sim.run(b.getMany([..."xwz"])), ["x", undefined, "z"]);
    assertEquals(await sim.run(b.hasMany([..."xwz"])), [true, false, true]);
    assertEquals(await sim.run(b.deleteMany([..."xw"])), version === 5 ? false : [true, false]);
    assertEquals(await sim.run(b.deleteMany([..."yz"])), version === 5 ? true : [true, true]);
    assertEquals(await sim.run(entriesOf(a)), []);
  });

  test(`Keyv ${version}: namespaces keep apart, even where one begins like another`, async () => {
    const spaces = ["a", "a:b", "ab", undefined];
    const { sim, blocks: [ours, theirs] } = await stage(
      "ab",
      (channel) => spaces.map((namespace) => make(channel, { namespace, useKeyPrefix: false })),
    );
    for (const [n, keyv] of ours.entries()) await sim.run(keyv.setMany(["b:k", "k"].map((key) => ({ key, value: n }))));
    await sim.run(ours[0].setMany(Array.from({ length: 1100 }, (_, n) => ({ key: `${n}`, value: n }))));
    await sim.run(theirs[0].clear());
    await sim.run(theirs[3].clear());
    const left = await sim.run(Promise.all(ours.map(entriesOf)));
    assertEquals(left, [[], [["b:k", 1], ["k", 1]], [["b:k", 2], ["k", 2]], []]);
    await sim.run(ours[0].disconnect());
    assertEquals(await sim.run(ours[1].get("k")), 1);
  });

  test(`Keyv ${version}: a failure is one error event, also that of a get`, async () => {
    const { sim, channels, blocks: [a], isolate } = await stage("abc", make, { quorum: 2 });
    const codes = [];
    a.on("error", ({ code }) => codes.push(code));
    await isolate(channels[0]);
    assertEquals([await sim.run(a.get("key")), await sim.run(a.set("key", 1))], [undefined, false]);
    assertEquals(codes, ["no-quorum", "no-quorum"]);
  });
}

test("a merge keeps the later write to each key, and what either side deleted or cleared stays away", async () => {
  const build = (channel) => new Keyv5(keyvStore(channel));
  const { sim, channels, blocks: [a, b], isolate, heal, settle } = await stage("ab", build);
  await sim.run(a.setMany(["cleared", "both"].map((key) => ({ key, value: 0 }))));
  await settle();
  await isolate(channels[1]);
  await sim.run(b.clear());
  await sim.run(b.setMany(["b", "both"].map((key) => ({ key, value: "b" }))));
  await sim.advance(100);
  await sim.run(a.setMany(["a", "both"].map((key) => ({ key, value: "a" }))));
  await heal();
  for (const keyv of [a, b]) assertEquals(await sim.run(entriesOf(keyv)), [["a", "a"], ["b", "b"], ["both", "a"]]);
});

test("cache-manager computes a value once for all members", async () => {
  const build = (channel) => createCache({ stores: [new Keyv5(keyvStore(channel))] });
  const { sim, blocks: [a, b] } = await stage("ab", build);
  let runs = 0;
  for (const cache of [a, b]) assertEquals(await sim.run(cache.wrap("page", () => ++runs, HOUR)), 1);
  await sim.run(b.mset([{ key: "x", value: 1 }, { key: "y", value: 2 }]));
  await sim.run(b.mdel(["page", "y"]));
  assertEquals(await sim.run(a.mget(["page", "x", "y"])), [undefined, 1, undefined]);
});

test("local reads send nothing, go on without a quorum, and end with the channel", async () => {
  const build = (channel) => keyvStore(channel, { localReads: true });
  const { sim, channels, blocks: [a, b], isolate, settle } = await stage("abc", build, { quorum: 2 });
  await sim.run(a.set("key", { list: [1] }));
  await settle();
  channels[1].resetStats();
  (await sim.run(b.get("key"))).list.push(2);
  assertEquals(channels[1].stats().sent.messages, 0);
  await isolate(channels[1]);
  assertEquals(await sim.run(b.get("key")), { list: [1] });
  await sim.run(channels[1].close());
  await failure(sim, b.get("key"), "closed");
  await failure(sim, build(sim.channel()).get("key"), "not-connected");
});

test("maxEntries evicts the oldest write, and storage keeps the rest through a clean stop", async () => {
  const sim = new Simulator();
  const storage = new SimulatedStorage(sim);
  async function start() {
    const channel = sim.channel();
    const store = keyvStore(channel, { maxEntries: 2, storage: storage.on(sim.hostOf(channel)) });
    await join(sim, channel);
    return { channel, store };
  }
  const { channel, store } = await start();
  for (const key of "xyz") await sim.run(store.set(key, key));
  await sim.run(store.set("z", "overdue", -1));
  assertThrows(() => keyvStore(channel, { maxEntries: 2 }), TypeError, `another "storage"`);
  await sim.run(channel.close());
  assertEquals(await sim.run(entriesOf((await start()).store)), [["y", "y"]]);
});

test("any text is a key of its own", async () => {
  const { sim, blocks: [a, b] } = await stage("ab", (channel) => keyvStore(channel));
  const keys = ["", "__proto__", "\0", "😀", "\ud800", "\ud801", "x".repeat(100_000)];
  await sim.run(a.setMany(keys.map((key, value) => ({ key, value }))));
  assertEquals(await sim.run(b.getMany(keys)), keys.map((_, value) => value));
  assert((await sim.run(entriesOf(b))).every(([key, value]) => keys[value] === key));
});

test("every call of a Keyv store fails clearly and in time where it cannot work", () =>
  checkFailures(keyvStore, (store) => [
    ...["get", "has", "delete", "clear"].map((method) => () => store[method]("key")),
    ...["getMany", "hasMany", "deleteMany"].map((method) => () => store[method](["key"])),
    () => store.set("key", "value"),
    () => store.setMany([{ key: "key", value: "value" }]),
    () => entriesOf(store),
  ]));
