import { test } from "node:test";
import { assert, assertEquals, assertInstanceOf, assertRejects, assertThrows } from "@std/assert";
import { Buffer } from "node:buffer";
import { withFilter } from "graphql-subscriptions";
import { createPubSub } from "graphql-yoga";
import { pubSub } from "../../src/integrations/graphql/mod.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { stage } from "../blocks/stage.ts";
import { failure, join } from "../channel/group.ts";

/** Reads an iterator for as long as it lasts. */
function read(iterable) {
  const reading = { values: [], error: undefined, done: false };
  (async () => {
    for await (const value of iterable) reading.values.push(value);
  })().catch((error) => reading.error = error).finally(() => reading.done = true);
  return reading;
}

const known = (channels) => channels.map((channel) => channel.stats().topics?.known ?? 0);
const count = (length) => Array.from({ length }, (_, n) => n);

test("a payload arrives the same at every subscriber, Dates intact, and nothing is sent to other members", async () => {
  const { sim, channels, blocks: [a, b] } = await stage("abc", (channel) => pubSub(channel));
  const heard = [];
  for (const engine of [a, b]) await sim.run(engine.subscribe("said", (payload) => heard.push(payload)));
  channels[2].resetStats();
  const kept = { at: new Date(5), tags: new Set([new Date(6)]), big: 2n ** 70n, bytes: Buffer.from([1]), none: null };
  const row = { toJSON: () => ({ created: new Date(7) }) };
  await sim.run(a.publish("said", { ...kept, row, url: new URL("http://example.invalid/"), save() {} }));
  await sim.advance(100);
  const expected = { ...kept, row: { created: new Date(7) }, url: "http://example.invalid/" };
  assertEquals(heard, [expected, expected]);
  assertInstanceOf(heard[1].bytes, Buffer);
  assertEquals(channels[2].stats().received.messages, 0);

  const circle = { inner: {} };
  circle.inner = circle;
  await failure(sim, a.publish("said", circle), "invalid-data");
});

test("a trigger is any text, and is a pattern only when asked", async () => {
  const { sim, blocks: [a, b], settle } = await stage("ab", (channel) => pubSub(channel));
  const long = "x".repeat(253) + "😀".repeat(50);
  const triggers = ["", "*", "_", "room/*", "room/1", "room.1.said", "room.said", `${long}1`, `${long}2`];
  const heard = [];
  for (const trigger of triggers) await sim.run(b.subscribe(trigger, (payload) => heard.push([trigger, payload])));
  const matched = read(b.asyncIterableIterator(["room.*.said", "*oo*/*"], { pattern: true }));
  await sim.advance(10);
  for (const trigger of triggers) await sim.run(a.publish(trigger, trigger));
  await settle();
  assertEquals(heard, triggers.map((trigger) => [trigger, trigger]));
  assertEquals(matched.values, ["room/*", "room/1", "room.1.said"]);
  await assertRejects(() => b.subscribe("room.?", () => {}, { pattern: true }), TypeError);
});

test("an iterator leaves no topic behind, however it ends", async () => {
  const { sim, channels, blocks: [a, b], errors } = await stage("ab", (channel) => pubSub(channel));
  const endings = {
    returned: (iterator) => iterator.return(),
    thrown: (iterator) => assertRejects(() => iterator.throw(new Error("stop"))),
  };
  for (const end of Object.values(endings)) {
    for (const waitMs of [0, 10]) {
      const iterator = await withFilter(() => b.asyncIterableIterator(["x", "y"]), () => true)();
      const waiting = iterator.next();
      await sim.advance(waitMs);
      if (waitMs > 0) assertEquals(known(channels), [2, 2]);
      await end(iterator);
      assertEquals((await sim.run(waiting)).done, true);
      await sim.advance(10);
      assertEquals(known(channels), [0, 0]);
    }
  }
  const unread = b.asyncIterableIterator("x");
  await unread.return();
  assertEquals((await unread.next()).done, true);

  const [first, second] = [b.asyncIterator("x"), b.asyncIterator("x")];
  const [, next] = [first.next(), second.next()];
  await first.return();
  await sim.advance(10);
  await sim.run(a.publish("x", 1));
  assertEquals((await sim.run(next)).value, 1);
  await second.return();
  b.unsubscribe(await sim.run(b.subscribe("x", () => {})));
  await sim.advance(10);
  assertEquals([known(channels), errors], [[0, 0], []]);
});

test("a reader that falls behind gets what was queued, then an error, and holds up nobody", async () => {
  const { sim, channels, blocks: [a, b] } = await stage("ab", (channel) => pubSub(channel, { maxQueued: 100 }));
  const slow = b.asyncIterableIterator("n");
  const first = slow.next();
  const fast = read(b.asyncIterableIterator("n"));
  await sim.advance(10);
  for (const n of count(3000)) a.publish("n", n);
  await sim.until(() => fast.values.length === 3000 || fast.done);
  assertEquals(fast.values, count(3000));
  const rest = read(slow);
  await sim.until(() => rest.done);
  assertEquals([[(await first).value, ...rest.values], rest.error.code], [count(101), "overloaded"]);
  b.close();
  await sim.advance(10);
  assertEquals([known(channels), fast.error.code], [[0, 0], "closed"]);
});

test("Yoga gets a burst longer than its own queue, by id, and leaves no topic behind", async () => {
  const { sim, channels, blocks: [a, b], errors } = await stage(
    "ab",
    (it) => createPubSub({ eventTarget: pubSub(it) }),
  );
  const iterators = [a.subscribe("room", 1), b.subscribe("room", 1), b.subscribe("room", 2)];
  const [own, other, outside] = iterators.map(read);
  await sim.advance(10);
  for (const n of count(3000)) a.publish("room", 1, new Date(n));
  await sim.until(() => errors.length > 0 || (own.values.length === 3000 && other.values.length === 3000));
  const dates = count(3000).map((n) => new Date(n));
  assertEquals([own.values, other.values, outside.values, errors], [dates, dates, [], []]);
  await sim.run(Promise.all(iterators.map((iterator) => iterator.return())));
  await sim.advance(10);
  assertEquals(known(channels), [0, 0]);
});

test("what Yoga drops for a reader that has stopped is reported", async () => {
  const { sim, blocks: [a], errors } = await stage("a", (channel) => createPubSub({ eventTarget: pubSub(channel) }));
  a.subscribe("n").next();
  await sim.advance(1);
  for (const n of count(1100)) a.publish("n", n);
  await sim.until(() => errors.length > 0);
  assertEquals(errors[0].code, "handler-failed");
});

test("a subscriber that throws is reported, and the others still get the event", async () => {
  const { sim, channels, blocks: [a], errors, settle } = await stage("a", (channel) => pubSub(channel));
  const heard = [];
  await sim.run(a.subscribe("x", () => Promise.reject(new Error("broken"))));
  const second = pubSub(channels[0]);
  second.addEventListener("x", { handleEvent: ({ detail }) => heard.push(detail) }, { once: true });
  await sim.run(Promise.all([a.publish("x", 1), a.publish("x", 2)]));
  await settle();
  assertEquals(heard, [1]);
  assert(errors.length > 0 && errors.every(({ code, message }) => code === "handler-failed" && /broken/.test(message)));
});

test("before connect only subscribing works, and after close nothing does, each at once", async () => {
  const sim = new Simulator();
  const channel = sim.channel();
  const codes = [];
  channel.watch("error", ({ code }) => codes.push(code));
  const engine = pubSub(channel);
  const yoga = createPubSub({ eventTarget: engine });
  const reading = read(engine.asyncIterableIterator("x"));
  await engine.subscribe("x", () => {});
  assertEquals((await assertRejects(() => engine.publish("x", 0))).code, "not-connected");
  yoga.publish("x", 0);

  await join(sim, channel);
  yoga.publish("x", 1);
  await sim.until(() => reading.values.length === 1);
  await sim.run(channel.close());
  yoga.publish("x", 2);
  for (
    const call of [
      () => engine.publish("x", 2),
      () => engine.subscribe("x", () => {}),
      () => engine.asyncIterableIterator("x").next(),
      () => yoga.subscribe("x").next(),
    ]
  ) assertEquals((await assertRejects(call)).code, "closed");
  assertEquals([reading.values, reading.error.code, codes], [[1], "closed", ["not-connected", "closed"]]);
});

test("without a quorum events flow within each side, unless they are to have one order", async () => {
  const build = (channel) => [pubSub(channel), pubSub(channel, { delivery: "total" })];
  const { sim, channels, blocks, isolate, heal } = await stage("abc", build, { quorum: 2 });
  const [[plain, total], [other]] = blocks;
  const [near, far] = [plain, other].map((engine) => read(engine.asyncIterableIterator("x")));
  await isolate(channels[0]);
  await sim.run(plain.publish("x", 1));
  assertEquals((await assertRejects(() => total.publish("x", 2))).code, "no-quorum");
  await heal();
  await sim.run(total.publish("x", 3));
  await sim.until(() => near.values.length === 2 && far.values.length === 1);
  assertEquals([near.values, far.values], [[1, 3], [3]]);
});

test("a wrong option is named", () => {
  const channel = new Simulator().channel();
  assertThrows(() => pubSub(channel, { maxQueue: 1 }), TypeError, "maxQueued");
  assertThrows(() => pubSub(channel, { maxQueued: 0 }), RangeError);
  assertThrows(() => pubSub(undefined), TypeError, "needs a channel");
});
