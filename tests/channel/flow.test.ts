import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import type { Disconnection } from "../../mod.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { failure, forever, form, isIdle, together } from "./group.ts";

const limits = { windowBytes: 16 * 1024 };
const KIB = new Uint8Array(1024);

test("a waiting send can be aborted, is then not sent, and does not hold up those behind it", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "ab", { limits });
  const got: unknown[] = [];
  b.on("fill", () => sim.sleep(1000));
  b.on("n", ({ data }) => got.push(data));
  while (a.trySend("fill", KIB));
  const controller = new AbortController();
  const sends = [a.send("n", 1), a.send("n", 2, { signal: controller.signal }), a.send("n", 3)];
  await sim.advance(500);
  controller.abort();
  assertEquals((await failure(sim, sends[1], "aborted")).delivered, "no");
  await sim.until(() => isIdle(a) && isIdle(b));
  assertEquals(got, [1, 3]);
});

test("sends that nobody awaits fail as overloaded once the queue is full", async () => {
  const sim = new Simulator();
  const [a] = await form(sim, "a", { limits: { ...limits, queueBytes: 64 * 1024 } });
  const outcomes = await sim.run(Promise.allSettled(Array.from({ length: 100 }, () => a.send("n", KIB))));
  const firstRefused = outcomes.findIndex(({ status }) => status === "rejected");
  assert(firstRefused > 50 && firstRefused < 80, `${firstRefused}`);
  assert(outcomes.slice(firstRefused).every((it) => it.status === "rejected" && it.reason.code === "overloaded"));
});

test("a slow member holds up unicasts to itself, and not those to others", async () => {
  const sim = new Simulator();
  const [a, b, c] = await form(sim, "abc", { limits });
  b.on("n", forever);
  while (a.trySend("n", KIB, { to: b.self }));
  const waiting = a.send("n", KIB, { to: b.self });
  for (let i = 0; i < 100; i++) await sim.run(a.send("n", KIB, { to: c.self }), { limit: 100 });
  sim.crash(b);
  assertEquals((await failure(sim, waiting, "member-left")).delivered, "no");
});

test("a member that stops consuming is evicted and told why, and the sender goes on", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "ab", { limits });
  b.on("n", forever);
  let ending: Disconnection | undefined;
  b.watch("disconnected", (event) => ending = event);
  let sent = 0;
  const producing = (async () => {
    for (; sent < 100; sent++) await a.send("n", KIB);
  })();
  await sim.advance(29_000);
  assertEquals([sent, b.status], [16, "connected"]);
  await sim.run(producing, { limit: 2000 });
  await together(sim, a);
  await sim.until(() => ending);
  assertEquals([ending!.error!.code, b.status], ["evicted", "open"]);
});

test("a member that is slow but moving is not evicted", async () => {
  const sim = new Simulator({ limit: 400_000 });
  const [a, b] = await form(sim, "ab", { limits: { windowBytes: 4096 } });
  b.on("n", () => sim.sleep(20_000), { concurrency: 1 });
  await sim.run(async () => {
    for (let i = 0; i < 10; i++) await a.send("n", KIB);
  });
  assertEquals(a.view.members.length, 2);
});

for (const concurrency of [1, Infinity]) {
  for (const pause of [false, true]) {
    const how = `${pause ? "after a wait" : "at once"}, ${concurrency === 1 ? "serial" : "concurrent"}`;
    test(`handlers that answer each multicast with one get through beside full-speed producers: ${how}`, async () => {
      const sim = new Simulator();
      const channels = await form(sim, "abc", { limits });
      let pongs = 0;
      for (const channel of channels) {
        channel.on("pong", () => void pongs++);
        channel.on("ping", async () => {
          if (pause) await sim.sleep(0);
          await channel.send("pong", null);
        }, { concurrency });
      }
      for (const channel of channels) {
        (async () => {
          for (let i = 0; i < 300; i++) await channel.send("ping", KIB);
        })();
      }
      await sim.until(() => pongs === 300 * 27, { limit: 20_000 });
    });
  }
}

test("handlers that multiply messages without end fail as overloaded, and the group lives on", async () => {
  const sim = new Simulator();
  const channels = await form(sim, "ab", { limits });
  const codes = new Set<string>();
  for (const channel of channels) {
    channel.on("n", async () => {
      if (codes.size > 0) return;
      await Promise.all([channel.send("n", KIB), channel.send("n", KIB)]).catch(({ code }) => codes.add(code));
    });
  }
  channels[0].send("n", KIB);
  await sim.until(() => codes.size > 0 && channels.every(isIdle));
  assertEquals([[...codes], channels[0].view.members.length], [["overloaded"], 2]);
});

test("a member that is behind drops unreliable messages, and does not slow their sender", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "ab", { limits });
  b.on("n", forever);
  await sim.run(async () => {
    for (let i = 0; i < 500; i++) await a.send("n", KIB, { delivery: "unreliable", to: i % 2 ? b.self : undefined });
  }, { limit: 500 });
  await sim.advance(100);
  assert(isIdle(a));
  assert(b.stats().drops["unreliable-overflow"] > 0);
  assert(b.stats().queues.unconsumedBytes < 5 * limits.windowBytes);
});

test("the stats name the member that sends wait for, and the one that was evicted", async () => {
  const sim = new Simulator();
  const [a, b, c] = await form(sim, "abc", { limits: { windowBytes: 4096 } });
  const stuck = b.self.id;
  b.on("job", forever);
  for (let i = 0; i < 20; i++) a.send("job", new Uint8Array(1000));
  await sim.advance(1000);
  assertEquals([a.stats().waitingFor, a.stats().evicted, c.stats().waitingFor], [[stuck], [], []]);
  await together(sim, a, c);
  await sim.until(() => isIdle(a));
  assertEquals([a.stats().waitingFor, a.stats().evicted], [[], [stuck]]);
});
