/** Expiry, eviction, counters, updates and fresh reads, through the public API. */
import { test } from "node:test";
import { assert, assertEquals, assertRejects, assertStringIncludes, assertThrows } from "@std/assert";
import { z } from "zod";
import { SWEEP_ENTRIES } from "../../src/blocks/map/applying.ts";
import { Counter, ReplicatedMap } from "../../src/blocks/mod.ts";
import { failure, join, together } from "../channel/group.ts";
import { stage } from "./stage.ts";

const mapWith = (options = {}) => (channel) => new ReplicatedMap(channel, "m", options);
const times = (count: number, call) => Promise.all(Array.from({ length: count }, (_, n) => call(n)));

function changesOf(map): string[] {
  const changes = [];
  map.watch(({ cause, kind, key }) => changes.push(`${cause} ${kind} ${key}`));
  return changes;
}

function delay(sim, from, to): void {
  sim.block(from, to);
  sim.sleep(200).then(() => sim.heal());
}

function assertNear(actual: number, expected: number): void {
  assert(Math.abs(actual - expected) <= 50, `${actual} is not about ${expected}`);
}

test("an entry is hidden at its deadline, and then removed at one point in the order", async () => {
  const { sim, blocks, errors } = await stage("abc", mapWith({ ttl: 1000 }));
  const [a, b] = blocks;
  const changes = blocks.map(changesOf);
  await sim.run(Promise.all([b.set("k", 1), b.set("long", 2, { ttl: 5000 }), b.set("kept", 3, { ttl: Infinity })]));
  await sim.advance(900);
  assertNear(a.ttlOf("k"), 100);
  assertEquals([a.ttlOf("kept"), a.ttlOf("absent"), a.size], [undefined, undefined, 3]);
  await sim.advance(4500);
  assertEquals([blocks.map((map) => [...map]), errors], [blocks.map(() => [["kept", 3]]), []]);
  for (const told of changes) assertEquals(told.slice(3), ["expired delete k", "expired delete long"]);
});

test("a minority hides what is overdue, although it cannot have it removed", async () => {
  const { sim, channels, blocks: [, , c], isolate, heal } = await stage("abc", mapWith(), { quorum: 2 });
  await sim.run(Promise.all([c.set("k", 1, { ttl: 20_000 }), c.set("kept", 2)]));
  const changes = changesOf(c);
  await isolate(channels[2]);
  await sim.advance(20_000);
  assertEquals([c.get("k"), c.has("k"), c.ttlOf("k"), c.size, [...c.keys()]], [undefined, false, undefined, 1, [
    "kept",
  ]]);
  assertEquals(changes, []);
  await heal();
  assertEquals(changes, ["sync delete k"]);
});

test("a write finds an overdue entry absent, before any sweep", async () => {
  const { sim, blocks: [, b] } = await stage("ab", mapWith({ ttl: 100 }));
  await sim.run(b.set("first", 0, { ttl: 90 }));
  await sim.run(times(6, (n) => b.set(`${n}`, 7)));
  await sim.advance(105);
  const changes = changesOf(b);
  const results = await sim.run(Promise.all([
    b.setIfAbsent("0", 1),
    b.compareAndSet("1", 7, 1),
    b.touch("2"),
    b.delete("3"),
    b.increment("4"),
    b.replace("5", 1),
  ]));
  assertEquals([results, changes.slice(0, 2)], [[true, false, false, false, 1, false], [
    "expired delete 0",
    "write set 0",
  ]]);
});

test("touch starts the time again, and update, replace and increment keep it unless they have a ttl", async () => {
  const { sim, blocks: [a, b] } = await stage("ab", mapWith());
  await sim.run(times(6, (n) => a.set(`${n}`, 1, { ttl: 1000 })));
  await sim.advance(600);
  const changes = changesOf(b);
  assertEquals(await sim.run(Promise.all([b.touch("0", { ttl: 2000 }), b.touch("1"), b.touch("none")])), [
    true,
    true,
    false,
  ]);
  assertEquals(changes, []);
  await sim.run(
    Promise.all([b.update("2", (n) => n + 1), b.replace("3", 5), b.increment("4", 1, { ttl: 9000 }), b.set("5", 2)]),
  );
  [2000, 400, 400, 400, 400].forEach((ms, n) => assertNear(b.ttlOf(`${n}`), ms));
  await sim.advance(1000);
  assertEquals([...a], [["0", 1], ["5", 2]]);
});

test("deadlines hold through joins to an idle map, the death of all earlier members, and jumps of the wall clock", async () => {
  const { sim, channels, blocks: [a], add } = await stage("a", mapWith({ ttl: 100_000 }));
  const [start, realNow] = [sim.now, Date.now];
  await sim.run(a.set("k", 1));
  try {
    let last = a;
    for (const name of "bcd") {
      Date.now = () => realNow() + (name === "c" ? -1e9 : 1e9);
      await sim.advance(10_000);
      last = await add(name);
      sim.crash(channels.shift());
      await together(sim, ...channels);
      assertNear(last.ttlOf("k"), start + 100_000 - sim.now);
    }
    const changes = changesOf(last);
    await sim.until(() => changes.length > 0, { within: 100_000 });
    assertEquals(changes, ["expired delete k"]);
    assertNear(sim.now, start + 100_000);
  } finally {
    Date.now = realNow;
  }
});

test("a ttl counts from the call for a map that has yet to get its copy, and the coordinator need not have it", async () => {
  const { sim, channels } = await stage("abc", () => {});
  const b = mapWith()(channels[1]);
  await sim.run(b.set("old", 1));
  await sim.advance(60_000);
  const c = mapWith()(channels[2]);
  const changes = changesOf(b);
  await sim.run(Promise.all([c.set("k", 1, { ttl: 1000 }), c.set("after", 2)]));
  assertNear(c.ttlOf("k"), 1000);
  await sim.advance(2000);
  assertEquals(changes, ["write set k", "write set after", "expired delete k"]);
});

test("many entries expire in bounded steps, with one timer, which ends with the connection", async () => {
  const { sim, channels: [channel], blocks: [a] } = await stage("a", mapWith({ ttl: 1000 }));
  const host = sim.hostOf(channel);
  const idle = host.handles;
  await sim.run(times(5 * SWEEP_ENTRIES, (n) => a.set(`${n}`, n)));
  assert(host.handles <= idle + 3, `${host.handles} handles`);
  const expiredByMessage = new Map();
  a.watch(() => {
    const { messages } = channel.stats().sent;
    expiredByMessage.set(messages, (expiredByMessage.get(messages) ?? 0) + 1);
  });
  await sim.advance(1100);
  assertEquals([...expiredByMessage.values()], Array(5).fill(SWEEP_ENTRIES));
  await sim.run(a.set("k", 1, { ttl: 1e9 }));
  await sim.run(channel.disconnect());
  await sim.advance(100);
  assertEquals([host.handles, a.get("k")], [0, 1]);
});

test("maxEntries evicts what was written or touched longest ago, alike at a joiner", async () => {
  const { sim, blocks: [a, b], add, settle } = await stage("ab", mapWith({ maxEntries: 3 }));
  await sim.run(Promise.all(["z", "y", "x"].map((key) => a.set(key, 1))));
  await sim.run(b.touch("z"));
  a.get("y");
  await sim.run(b.read("y"));
  const c = await add("c");
  const changes = [a, c].map(changesOf);
  await sim.run(Promise.all([c.set("new", 1), c.increment("x"), c.setIfAbsent("z", 0), c.increment("count")]));
  await settle();
  const expected = ["evicted delete y", "write set new", "write set x", "evicted delete z", "write set count"];
  assertEquals(changes, [expected, expected]);
});

test("members whose options differ hold equal copies, and the lowest limit holds", async () => {
  const options = { a: {}, b: { maxEntries: 5, ttl: 60_000 }, c: { maxEntries: 50, merge: "entries" } };
  const { sim, blocks, errors } = await stage("abc", (channel) => mapWith(options[channel.describe().name])(channel));
  const changes = blocks.map(changesOf);
  await sim.run(times(90, (n) => blocks[n % 3].set(`${n}`, n)));
  await sim.advance(2000);
  assertEquals([changes, blocks[0].size, errors], [blocks.map(() => changes[0]), 5, []]);
});

test("increments from all members give each sum once, and a count comes with its own time left", async () => {
  const { sim, blocks } = await stage("abc", mapWith({ value: z.number() }), { quorum: 2 });
  const sums = await sim.run(times(30, (n) => blocks[n % 3].increment("k", 1, { ttl: 1000 })));
  assertEquals(sums.sort((x, y) => x - y), Array.from({ length: 30 }, (_, n) => n + 1));
  await sim.advance(700);
  const { value, ttl } = await sim.run(blocks[1].incrementWithTtl("k", -0.5, { ttl: 1000 }));
  assertEquals(value, 29.5);
  assertNear(ttl, 300);
  await sim.advance(400);
  assertEquals(await sim.run(blocks[2].incrementWithTtl("k")), { value: 1, ttl: undefined });
});

test("update loses nothing under contention, and a function that throws on a stale copy is asked again", async () => {
  const { sim, channels, blocks } = await stage("abc", mapWith(), { quorum: 2 });
  let calls = 0;
  const push = (n) => blocks[n % 3].update("k", (old = []) => (calls++, old.push(n), old));
  const stored = await sim.run(times(60, push));
  assertEquals(new Set(stored.map(({ length }) => length)).size, 60);
  assert(calls <= 3 * 60, `${calls} calls`);
  delay(sim, channels[0], channels[2]);
  await sim.run(blocks[0].set("fresh", 1));
  const needsOld = (old) => old === undefined ? assert(false, "absent") : old + 1;
  assertEquals([blocks[2].get("fresh"), await sim.run(blocks[2].update("fresh", needsOld))], [undefined, 2]);
  await assertRejects(() => sim.run(blocks[2].update("none", needsOld)), Error, "absent");
});

test("read sees a write that get does not yet, and the reads of a turn share one message", async () => {
  const { sim, channels, blocks: [a, , c], isolate } = await stage("abc", mapWith(), { quorum: 2 });
  delay(sim, channels[0], channels[2]);
  await sim.run(a.set("k", 1));
  const before = channels[2].stats().sent.messages;
  assertEquals([c.get("k"), await sim.run(times(200, () => c.read("k")))], [undefined, Array(200).fill(1)]);
  assertEquals(channels[2].stats().sent.messages - before, 1);
  await isolate(channels[2]);
  await failure(sim, c.read("k"), "no-quorum");
});

test("a side that has only read loses to a smaller one that has written", async () => {
  const { sim, channels, blocks: [a, , c], isolate, heal, settle } = await stage("abc", mapWith());
  await sim.run(a.set("k", 1));
  await settle();
  await isolate(channels[2]);
  assertEquals(await sim.run(Promise.all([a.read("k"), c.set("k", 2)])), [1, undefined]);
  await heal();
  assertEquals(a.get("k"), 2);
});

test("a write's timeout covers its wait to leave, and it is not applied afterwards", async () => {
  const both = (channel) => ({ map: mapWith()(channel), counter: new Counter(channel, "c") });
  const { sim, channels, blocks: [, { map, counter }], settle } = await stage("ab", both);
  const pause = await sim.run(channels[0].pause({ timeout: 10_000 }));
  const [start, timeout] = [sim.now, 200];
  const writes = [map.set("k", 1, { timeout }), map.update("u", () => 1, { timeout }), counter.add(1, { timeout })];
  await sim.run(Promise.allSettled(writes));
  for (const write of writes) await failure(sim, write, "timeout");
  assertNear(sim.now, start + timeout);
  const patient = map.set("patient", 1);
  await sim.run(pause.resume());
  await sim.run(patient);
  await settle();
  assertEquals([[...map.keys()], counter.value], [["patient"], 0]);
});

test("writes that nobody awaits keep their place among other sends, and leave before the member does", async () => {
  const heard = [];
  const build = (channel) => [mapWith()(channel), new ReplicatedMap(channel, "n")];
  const { sim, channels, blocks: [watched, [m, n]] } = await stage("ab", build);
  for (const map of watched) map.watch(({ key }) => heard.push(key));
  channels[0].on("said", ({ data }) => heard.push(data));
  const calls = [m.set("1", 0), m.set("2", 0), n.set("3", 0), m.set("4", 0)];
  calls.push(channels[1].send("said", "5", { delivery: "total" }), m.set("6", 0));
  await sim.run(channels[1].flush());
  assertEquals(heard, [..."123456"]);
  calls.push(m.set("7", 0));
  await sim.run(Promise.allSettled([...calls, channels[1].disconnect()]));
  await sim.until(() => heard.includes("7"));
  await join(sim, channels[1]);
  await sim.run(Promise.all([m.update("8", () => 0), m.update("8", () => 1), m.close()]));
  assertEquals(m.get("8"), 1);
});

test("bad input to the new operations gets a clear error and changes nothing", async () => {
  const { sim, channels: [channel], blocks: [a], add } = await stage("a", mapWith());
  for (const ttl of [0, -1, NaN, 1e16]) await assertRejects(() => a.set("k", 1, { ttl }), RangeError, "ttl");
  await assertRejects(() => a.touch("k", { ttl: "1s" }), TypeError, "ttl");
  await assertRejects(() => a.increment("k", "1"), TypeError, "number");
  await assertRejects(() => a.increment("k", NaN), RangeError);
  await assertRejects(() => a.update("k", 1), TypeError, "function");
  await assertRejects(() => a.read("k", { ttl: 1 }), TypeError, "ttl");
  assertThrows(() => new ReplicatedMap(channel, "n", { ttl: 0 }), RangeError, "ttl");
  assertThrows(() => new ReplicatedMap(channel, "n", { maxEntries: 0 }), RangeError, "maxEntries");
  assertThrows(() => new ReplicatedMap(channel, "n", { merge: "both" }), TypeError, "merge");
  await sim.run(Promise.all([a.set("text", "1"), a.set("most", Number.MAX_SAFE_INTEGER)]));
  assertStringIncludes((await failure(sim, a.increment("text"), "invalid-data")).message, `"text"`);
  await assertRejects(() => sim.run(a.increment("most")), RangeError, "safe integers");
  const strict = mapWith({ value: z.number() })(sim.channel());
  await failure(sim, strict.update("text", () => 1), "not-connected");
  assertEquals([...await add("b")], [["text", "1"], ["most", Number.MAX_SAFE_INTEGER]]);
});
