import { test } from "node:test";
import { assert, assertEquals, assertRejects, assertStringIncludes, assertThrows } from "@std/assert";
import { z } from "zod";
import { ReplicatedMap } from "../../src/blocks/mod.ts";
import { CAPACITY } from "../../src/blocks/map/contents.ts";
import { failure, together } from "../channel/group.ts";
import { stage } from "./stage.ts";

const anyMap = (channel) => new ReplicatedMap(channel, "m");

function changesOf(map): string[] {
  const changes = [];
  map.watch(({ cause, kind, key, previous, value }) => changes.push(`${cause} ${kind} ${key} ${previous}>${value}`));
  return changes;
}

test("a write resolves once the local copy shows it, and every copy tells of it", async () => {
  const { sim, blocks: [a, b], settle } = await stage("ab", anyMap);
  const changes = changesOf(a);
  await sim.run(b.set("x", 1));
  assertEquals([b.get("x"), b.has("x"), b.has("y"), b.size], [1, true, false, 1]);
  const results = await sim.run(Promise.all([b.set("x", 2), b.set("y", 3), b.delete("x"), b.delete("x")]));
  assertEquals([results.slice(2), [...b], [...b.keys()], [...b.values()]], [[true, false], [["y", 3]], ["y"], [3]]);
  await sim.run(b.clear());
  await settle();
  assertEquals(a.size, 0);
  assertEquals(changes, [
    "write set x undefined>1",
    "write set x 1>2",
    "write set y undefined>3",
    "write delete x 2>undefined",
    "write delete y 3>undefined",
  ]);
});

test("of writers that race with setIfAbsent one wins, and compareAndSet loses no update", async () => {
  const { sim, blocks, settle } = await stage("abc", anyMap);
  const won = await sim.run(Promise.all(blocks.map((map) => map.setIfAbsent("k", { n: 0, tags: new Set(["t"]) }))));
  assertEquals(won.filter(Boolean).length, 1);
  await sim.run(Promise.all(blocks.map(async (map) => {
    for (let done = 0; done < 5;) {
      const { n, tags } = map.get("k");
      if (await map.compareAndSet("k", { tags, n }, { n: n + 1, tags })) done++;
    }
  })));
  await settle();
  assertEquals(blocks.map((map) => map.get("k").n), [15, 15, 15]);
  assertEquals(await sim.run(blocks[0].compareAndSet("new", undefined, 1)), true);
});

test("a transform takes effect once, and a reader that alters a value alters no replica", async () => {
  const value = z.object({ n: z.number().transform((n) => n * 2), raw: z.instanceof(Uint8Array) });
  const { sim, blocks: [a], add } = await stage("a", (channel) => new ReplicatedMap(channel, "m", { value }));
  await sim.run(a.set("k", { n: 1, raw: Uint8Array.of(7) }));
  a.get("k").n = 99;
  a.get("k").raw.fill(0);
  const expected = { n: 2, raw: Uint8Array.of(7) };
  assertEquals((await add("b")).get("k"), expected);
  assertEquals(await sim.run(a.compareAndSet("k", expected, { n: 3, raw: expected.raw })), true);
});

test("owned entries vanish with their owner, unless another write has replaced them", async () => {
  const { sim, channels, blocks: [a, b], settle } = await stage("ab", anyMap);
  await sim.run(Promise.all([b.set("own", 1, { owned: true }), b.set("taken", 2, { owned: true }), b.set("kept", 3)]));
  await sim.run(a.set("taken", 4));
  assertEquals([a.ownerOf("own")?.name, a.ownerOf("kept")], ["b", undefined]);
  const changes = changesOf(a);
  sim.crash(channels[1]);
  await together(sim, channels[0]);
  await settle();
  assertEquals([[...a], changes], [[["taken", 4], ["kept", 3]], ["owner-left delete own 1>undefined"]]);
});

test("a merge undoes the losing side's writes with an event for each, and brings back owned entries", async () => {
  const { sim, channels, blocks: [a, b, c], isolate, heal } = await stage("abc", anyMap);
  await sim.run(Promise.all([a.set("same", 0), a.set("both", 0), c.set("here", 1, { owned: true })]));
  await isolate(channels[2]);
  await sim.run(Promise.all([a.set("both", 1), c.set("both", 2), c.set("lost", 3)]));
  const [won, lost] = [changesOf(a), changesOf(c)];
  await heal();
  assertEquals(won, ["sync set here undefined>1"]);
  assertEquals(lost, ["sync set both 2>1", "sync delete lost 3>undefined"]);
  for (const map of [a, b, c]) assertEquals([...map], [["same", 0], ["both", 1], ["here", 1]]);
});

test("with a quorum the minority reads but cannot write, and the majority's writes outlive the merge", async () => {
  const { sim, channels, blocks: [a, b], isolate, heal } = await stage("abc", anyMap, { quorum: 2 });
  await sim.run(a.set("k", 1));
  await isolate(channels[0]);
  assertEquals((await failure(sim, a.set("k", 2), "no-quorum")).delivered, "no");
  await sim.run(b.set("k", 3));
  assertEquals(a.get("k"), 1);
  await heal();
  assertEquals(a.get("k"), 3);
});

test("a map made after connect has the group's entries once it is ready, and a closed one frees its name", async () => {
  const { sim, channels, blocks: [a, b] } = await stage("ab", anyMap);
  const last = b.set("x", 1);
  await sim.run(b.close());
  await last;
  await failure(sim, b.set("y", 2), "closed");
  await sim.run(a.set("z", 3));
  const again = anyMap(channels[1]);
  await sim.run(again.ready());
  assertEquals([[...b], [...again]], [[["x", 1]], [["x", 1], ["z", 3]]]);
});

test("bad input gets a clear error and changes nothing", async () => {
  const value = z.object({ online: z.boolean() });
  const { sim, channels: [channel], blocks: [a] } = await stage("a", (it) => new ReplicatedMap(it, "m", { value }));
  assertStringIncludes((await failure(sim, a.set("k", { online: 1 }), "invalid-data")).message, "value.online");
  await failure(sim, a.set("k", () => {}), "invalid-data");
  await failure(sim, a.set("k", { online: true }, { signal: AbortSignal.abort() }), "aborted");
  await assertRejects(() => a.set(1, { online: true }), TypeError, "key");
  await assertRejects(() => a.set("k", { online: true }, { owner: true }), TypeError, "owned");
  assertThrows(() => anyMap(channel), TypeError, "already");
  assertThrows(() => anyMap({}), TypeError, "channel");
  assertThrows(() => new ReplicatedMap(channel, "n", { value: 1 }), TypeError, "zod schema");
  await failure(sim, anyMap(sim.channel()).set("k", 1), "not-connected");
  assertEquals(a.size, 0);
});

test("a full map refuses to grow, at a joiner too, and takes writes again after a delete", async () => {
  const real = { ...CAPACITY };
  Object.assign(CAPACITY, { entries: 2, bytes: 100 });
  try {
    const { sim, blocks: [a], add } = await stage("a", anyMap);
    await sim.run(a.set("x", "x".repeat(60)));
    const b = await add("b");
    await failure(sim, b.set("y", "y".repeat(60)), "too-large");
    await sim.run(b.set("y", 1));
    await failure(sim, b.set("z", 1), "too-large");
    await sim.run(Promise.all([a.delete("x"), a.set("z", "z".repeat(60))]));
    assertEquals([...a.keys()], ["y", "z"]);
  } finally {
    Object.assign(CAPACITY, real);
  }
});

test("an entry that fails a joiner's schema reads as absent there, raises invalid, and is handed on", async () => {
  const { sim, channels, blocks: [a], add } = await stage("a", anyMap);
  await sim.run(Promise.all([a.set("good", 1), a.set("bad", "one")]));
  const joiner = sim.channel();
  const strict = new ReplicatedMap(joiner, "m", { value: z.number() });
  const complaints = [];
  joiner.watch("invalid", ({ message }) => complaints.push(message));
  await sim.run(joiner.connect("test"));
  assertEquals([[...strict], strict.size, strict.has("bad"), complaints.length], [[["good", 1]], 1, false, 1]);
  assertStringIncludes(complaints[0], 'the key "bad" in the map "m"');
  await sim.run(channels.pop().close());
  assertEquals([...await add("c")], [["good", 1], ["bad", "one"]]);
});

test("a watcher that throws or rejects raises error, and stops neither the write nor other watchers", async () => {
  const { sim, blocks: [a], errors } = await stage("a", anyMap);
  a.watch(() => assert(false, "thrown"));
  a.watch(() => Promise.reject(new Error("rejected")));
  const changes = changesOf(a);
  await sim.run(a.set("k", 1));
  assertEquals([changes.length, errors.map(({ code }) => code)], [1, ["handler-failed", "handler-failed"]]);
});

test("ten times the entries take ten times the parsing and the traffic, through a join and a merge", async () => {
  async function costOf(entries: number): Promise<number[]> {
    let parses = 0;
    const value = z.number().refine(() => ++parses);
    const { sim, channels, blocks: [a], add, isolate, heal } = await stage("a", (channel) => {
      return new ReplicatedMap(channel, "m", { value });
    });
    await sim.run(Promise.all(Array.from({ length: entries }, (_, n) => a.set(`key ${n}`, n))));
    const b = await add("b");
    await isolate(channels[1]);
    await heal();
    assertEquals(b.size, entries);
    return [parses, channels[0].stats().sent.bytes + channels[1].stats().sent.bytes];
  }
  const [few, many] = [await costOf(200), await costOf(2000)];
  assert(many.every((cost, index) => cost <= 11 * few[index]), `${few} grew to ${many}`);
});
