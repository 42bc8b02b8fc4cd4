import { test } from "node:test";
import { assert, assertEquals, assertInstanceOf, assertStringIncludes, assertThrows } from "@std/assert";
import { z } from "zod";
import { RemoteError } from "../../mod.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { failure, forever, form, isIdle, join, together } from "./group.ts";

const methods = {
  add: { input: z.array(z.number()), output: z.number() },
  down: { input: z.number(), output: z.string() },
};

test("a call returns its handler's value, which knows the caller and the headers", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "ab", { methods });
  b.handle("add", (numbers) => numbers.reduce((x, y) => x + y, 0));
  const remove = b.handle("down", (_, { from, headers }) => Promise.resolve(from.name + headers.mark));
  assertThrows(() => b.handle("down", () => ""), TypeError, "already");
  assertEquals(await sim.run(a.call(b.self, "add", [1, 2])), 3);
  assertEquals(await sim.run(b.call(b.self, "add", [4])), 4);
  assertEquals(await sim.run(a.call(b.self, "down", 0, { headers: { mark: "!" } })), "a!");
  remove();
  assertEquals((await failure(sim, a.call(b.self, "down", 0), "unknown-method")).delivered, "no");
  await failure(sim, a.scope("elsewhere").call(b.self, "down", 0), "unknown-method");
  await sim.until(() => isIdle(a) && isIdle(b), { limit: 1000 });
});

test("input and output are validated at both ends", async () => {
  const sim = new Simulator();
  const [strict, loose] = [sim.channel({ methods }), sim.channel()];
  await join(sim, strict, loose);
  strict.handle("add", () => "three" as never);
  loose.handle("add", () => "three");
  assertEquals((await failure(sim, strict.call(loose.self, "add", ["1" as never]), "invalid-data")).delivered, "no");
  assertEquals((await failure(sim, loose.call(strict.self, "add", ["1"]), "invalid-data")).delivered, "no");
  assertEquals((await failure(sim, loose.call(strict.self, "add", [1]), "invalid-data")).delivered, "yes");
  assertEquals((await failure(sim, strict.call(loose.self, "add", [1]), "invalid-data")).delivered, "yes");
});

test("a remote error has a code and a reason, and a stack trace only when asked for", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "ab", { methods });
  b.handle("add", function breaks() {
    throw Object.assign(new Error("out of paper"), { code: "E_PAPER" });
  });
  const plain = await failure(sim, a.call(b.self, "add", []), "handler-failed");
  assertInstanceOf(plain, RemoteError);
  assertEquals([plain.reason, plain.remoteCode, plain.remoteStack], ["out of paper", "E_PAPER", undefined]);
  assertEquals([plain.member, plain.delivered], [b.self, "yes"]);
  const traced = await failure(sim, a.call(b.self, "add", [], { stack: true }), "handler-failed") as RemoteError;
  assertStringIncludes(traced.remoteStack!, "breaks");
});

test("aborting, timing out and the caller's death each abort the handler's signal", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "ab", { methods });
  const signals: AbortSignal[] = [];
  b.handle("add", (_, { signal }) => {
    signals.push(signal);
    return new Promise((_, reject) => signal.addEventListener("abort", () => reject(signal.reason)));
  });
  const controller = new AbortController();
  const aborted = a.call(b.self, "add", [], { signal: controller.signal });
  controller.abort();
  assertEquals((await failure(sim, aborted, "aborted")).delivered, "maybe");
  assertEquals((await failure(sim, a.call(b.self, "add", [], { timeout: 100 }), "timeout")).delivered, "maybe");
  a.call(b.self, "add", []);
  await sim.until(() => signals.length === 3);
  await sim.advance(100);
  assertEquals(signals.map(({ aborted }) => aborted), [true, true, false]);
  sim.crash(a);
  await sim.until(() => signals[2].aborted && isIdle(b), { limit: 1000 });
});

test("calls settle when the callee goes, and say whether they may have run", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "ab", { limits: { windowBytes: 1024 } });
  const callee = b.self;
  b.handle("work", forever);
  const [first, second] = [a.call(callee, "work", new Uint8Array(2000)), a.call(callee, "work", null)];
  second.catch(() => {});
  await sim.advance(100);
  sim.crash(b);
  assertEquals((await failure(sim, first, "member-left")).delivered, "maybe");
  assertEquals((await failure(sim, second, "member-left")).delivered, "no");
  assertEquals(a.view.members.length, 1);
  await failure(sim, a.call(callee, "work", null), "not-a-member");
});

test("closing settles the caller's calls and aborts the callee's handlers", async () => {
  const sim = new Simulator();
  const [a] = await form(sim, "a");
  let seen: AbortSignal | undefined;
  a.handle("work", (_, { signal }) => (seen = signal, forever()));
  const call = a.call(a.self, "work", null);
  a.close();
  assertEquals((await failure(sim, call, "closed")).delivered, "maybe");
  assert(seen!.aborted);
});

test("a handler runs once for each call over a network that loses and repeats", async () => {
  const sim = new Simulator({ network: { loss: 0.2, duplication: 0.3, reordering: 0.3 } });
  const [a, b] = await form(sim, "ab", { methods, transport: "udp" });
  const runs: number[] = [];
  b.handle("add", ([n]) => (runs.push(n), n));
  for (let n = 0; n < 200; n++) assertEquals(await sim.run(a.call(b.self, "add", [n])), n);
  assertEquals(runs, Array.from({ length: 200 }, (_, n) => n));
});

test("callAll gives one result a member, those that have gone included, and leaves out observers", async () => {
  const sim = new Simulator();
  const [a, b, c, d] = await form(sim, "abcd", { methods });
  await join(sim, sim.channel({ observer: true }));
  a.handle("add", () => 1);
  c.handle("add", forever);
  d.handle("add", forever);
  const gone = d.self;
  const all = a.callAll("add", [], { timeout: 2000 });
  await sim.advance(10);
  sim.crash(d);
  const results = await sim.run(all);
  assertEquals(results.map(({ member, status }) => member.name + status), ["aok", "berror", "ctimeout", "dleft"]);
  assertEquals(results[0], { member: a.self, status: "ok", value: 1 });
  assertEquals((await sim.run(b.callAll("add", [], { to: [gone, a.self] }))).map(({ status }) => status), [
    "left",
    "ok",
  ]);
  assertEquals(await sim.run(b.callAll("add", [], { to: [] })), []);
});

test("callAll can finish on the first answer or on a majority, and then cancels the rest", async () => {
  const sim = new Simulator();
  const channels = await form(sim, "abc", { methods });
  const cancelled: number[] = [];
  channels.forEach((channel, i) =>
    channel.handle("add", async (_, { signal }) => {
      await sim.sleep(300 - 100 * i);
      if (signal.aborted) cancelled.push(i);
      return i;
    })
  );
  const statuses = async (until: "first" | "majority") =>
    (await sim.run(channels[0].callAll("add", [], { until }))).map(({ status }) => status).join();
  assertEquals([await statuses("first"), await statuses("majority")], ["pending,pending,ok", "pending,ok,ok"]);
  await sim.until(() => channels.every(isIdle));
  assertEquals(cancelled.sort(), [0, 0, 1]);
});

test("handlers call back, nested through every member and under full windows, without deadlock", async () => {
  const sim = new Simulator();
  const channels = await form(sim, "abc", { methods, limits: { windowBytes: 16 * 1024 } });
  channels.forEach((channel, i) =>
    channel.handle("down", async (depth) => {
      const next = channels[(i + 1) % 3].self;
      return channel.self.name + (depth > 0 ? await channel.call(next, "down", depth - 1) : "");
    })
  );
  assertEquals((await sim.run(channels[0].call(channels[0].self, "down", 300))).length, 301);
  const calls = Array.from({ length: 3000 }, (_, n) => channels[n % 3].call(channels[(n + 1) % 3].self, "down", 6));
  assert((await sim.run(Promise.all(calls))).every((path) => path.length === 7));
  await together(sim, ...channels);
});

test("a run of calls needs few other frames, frees its memory meanwhile, and ends with all credit back", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "ab");
  b.handle("echo", (input) => input);
  const frames = () => a.stats().sent.frames + b.stats().sent.frames;
  const [before, start] = [frames(), sim.now];
  let [calls, mostBytes] = [0, 0];
  for (; sim.now < start + 400; calls++) {
    await sim.run(a.call(b.self, "echo", calls));
    const { unackedBytes, windowBytes } = a.stats().queues;
    mostBytes = Math.max(mostBytes, unackedBytes + windowBytes);
  }
  assert(frames() - before - 2 * calls <= 30, `${frames() - before - 2 * calls} other frames`);
  assert(mostBytes < 60 * calls, `${mostBytes} bytes were held for ${calls} calls`);
  await sim.advance(100);
  assert(isIdle(a) && isIdle(b));
});

test("calls past the limit on pending ones fail as overloaded", async () => {
  const sim = new Simulator();
  const [a] = await form(sim, "a", { limits: { pendingCalls: 2 } });
  a.handle("work", () => sim.sleep(10));
  const calls = [1, 2, 3].map(() => a.call(a.self, "work", null));
  await failure(sim, calls[2], "overloaded");
  await sim.run(Promise.all(calls.slice(0, 2)));
});

test("a call to all settles at the view change for members that have gone, long before its timeout", async () => {
  const sim = new Simulator();
  const [a, b, c] = await form(sim, "abc", { methods });
  a.handle("add", () => 1);
  b.handle("add", forever);
  sim.powerOff(c);
  const all = a.callAll("add", [], { timeout: 60_000 });
  await sim.run(b.close());
  await sim.until(() => a.view.members.length === 1);
  assertEquals((await sim.run(all, { limit: 1 })).map(({ status }) => status), ["ok", "left", "left"]);
});

test("calls that have arrived when their scope closes are refused at once", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "ab");
  const [caller, callee] = [a.scope("s"), b.scope("s")];
  callee.handle("close", () => callee.close());
  const calls = Promise.allSettled([1, 2, 3].map(() => caller.call(b.self, "close", null)));
  const outcomes = (await sim.run(calls, { limit: 100 })).map(({ reason }) => reason?.code);
  assertEquals(outcomes, [undefined, "unknown-method", "unknown-method"]);
});

test("a slow call with a large input holds up no other call, and its callee stays", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "ab");
  b.handle("slow", () => sim.sleep(35_000).then(() => "done"));
  b.handle("ping", () => "pong");
  const slow = a.call(b.self, "slow", new Uint8Array(1_100_000), { timeout: 120_000 });
  assertEquals(await sim.run(a.call(b.self, "ping", null), { limit: 500 }), "pong");
  assertEquals([await sim.run(slow), b.status], ["done", "connected"]);
});

test("handlers that outlive their calls are bounded, and their member is not evicted", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "ab", { limits: { windowBytes: 4096, queueBytes: 32_768 } });
  let started = 0;
  b.handle("stuck", () => (started++, forever()));
  for (let i = 0; i < 100; i++) {
    a.call(b.self, "stuck", new Uint8Array(1024), { timeout: 5000 }).catch(() => {});
    await sim.advance(1000);
  }
  assert(started >= 16 && started <= 21, `${started} handlers ran`);
  assertEquals([b.status, a.stats().evicted], ["connected", []]);
});
