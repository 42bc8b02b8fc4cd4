import { test } from "node:test";
import { assert, assertEquals, assertThrows } from "@std/assert";
import { compression, rateLimit } from "../../src/layers/mod.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { failure } from "../channel/group.ts";
import { say, withStacks } from "./stacks.ts";

const upTo = (count: number) => Array.from({ length: count }, (_, n) => n);

/** Checks the virtual time that `work` takes. */
async function takes(sim: Simulator, leastMs: number, mostMs: number, work: () => Promise<unknown>) {
  const startedAt = sim.now;
  await work();
  assert(sim.now - startedAt >= leastMs && sim.now - startedAt <= mostMs, `it took ${sim.now - startedAt} ms`);
}

test("messages leave at the rate, in order, and others need no such layer", async () => {
  const sim = new Simulator();
  const [a, b] = await withStacks(sim, [rateLimit({ messagesPerSecond: 100 })], []);
  await takes(sim, 1880, 1950, () => say(sim, a, ...upTo(200)));
  await sim.advance(60_000);
  await takes(sim, 1880, 1950, () => sim.run(Promise.all(upTo(200).map((n) => a.channel.send("m", n)))));
  await say(sim, a);
  assertEquals([b.got, a.errors, b.errors], [[...upTo(200), ...upTo(200)], [], []]);
  assertEquals(a.channel.stats().layers["rate-limit"].sent, 400);
});

test("a batch leaves whole, and the next send waits until it is paid for", async () => {
  const sim = new Simulator();
  const [a, b] = await withStacks(sim, [rateLimit({ messagesPerSecond: 100 })], []);
  a.channel.sendBatch("m", upTo(200));
  await takes(sim, 0, 10, () => sim.until(() => b.got.length === 200));
  await takes(sim, 1880, 1950, () => say(sim, a, 200));
});

test("bytes count as they travel, and a message larger than the burst still leaves", async () => {
  const sim = new Simulator();
  const stack = [rateLimit({ bytesPerSecond: 10_000, burst: 0 }), compression()];
  const [a] = await withStacks(sim, stack, stack);
  await takes(sim, 0, 200, () => say(sim, a, new Uint8Array(100_000), 0));
  await takes(sim, 5000, 5100, () => say(sim, a, sim.random.bytes(50_000), 0));
});

test("over the limit trySend says no, a waiting send can be aborted, and close hands the rest over", async () => {
  const sim = new Simulator();
  const [{ channel }, b] = await withStacks(sim, [rateLimit({ messagesPerSecond: 0.001, burst: 0 })], []);
  assertEquals([channel.trySend("m", 1), channel.trySend("m", 2)], [true, false]);
  const controller = new AbortController();
  const waiting = channel.send("m", 3, { signal: controller.signal });
  controller.abort();
  await failure(sim, waiting, "aborted");
  await sim.run(Promise.all([channel.send("m", 4), channel.close()]));
  assertEquals(b.got, [1, 4]);
});

test("a busy scope starves neither another nor the answers to calls, and a long wait is no overload", async () => {
  const sim = new Simulator();
  const [a, b] = await withStacks(sim, [rateLimit({ messagesPerSecond: 10, burst: 0 })], []);
  const flood = Promise.all(upTo(900).map((n) => a.channel.send("m", n)));
  const scope = a.channel.scope("quiet");
  await takes(sim, 0, 350, () => sim.run(scope.send("m", 1)));
  await takes(sim, 0, 350, () => sim.run(b.channel.call(a.channel.self, "echo", 1)));
  await takes(sim, 89_000, 91_000, () => sim.run(flood));
  assertEquals(b.channel.view.members.length, 2);
});

test("rateLimit needs a rate above zero", () => {
  assertThrows(() => rateLimit({}), TypeError, "messagesPerSecond");
  assertThrows(() => rateLimit({ bytesPerSecond: 0 }), RangeError, "bytesPerSecond");
});
