import { test } from "node:test";
import { assert, assertEquals, assertRejects, assertThrows } from "@std/assert";
import { LockManager } from "../../src/blocks/mod.ts";
import { MOST_REQUESTS } from "../../src/blocks/locks/lock_table_client.ts";
import { failure } from "../channel/group.ts";
import { hold, managed, NOTHING } from "./lock_managers.ts";
import { stage } from "./stage.ts";

test("each name goes to those who wait in their order, shared requests together, with rising tokens", async () => {
  const { sim, channels, blocks: [a, b, c] } = await managed();
  const requests = [];
  for (const [locks, mode] of [[a, "shared"], [b, "shared"], [c, "exclusive"], [a, "shared"], [c, "shared"]]) {
    requests.push(hold(locks, "x", { mode }));
    await sim.run(locks.query());
  }
  assertEquals(await sim.run(b.request("y", ({ name, mode, token }) => [name, mode, token])), ["y", "exclusive", 3]);
  const info = (index, mode) => ({ name: "x", mode, clientId: channels[index].self.id });
  assertEquals(await sim.run(b.query()), {
    held: [info(0, "shared"), info(1, "shared")],
    pending: [info(2, "exclusive"), info(0, "shared"), info(2, "shared")],
  });
  const tokens = [];
  for (const request of requests) {
    await sim.advance(20);
    tokens.push(requests.flatMap(({ lock }) => lock?.signal.aborted === false ? lock.token : []));
    await sim.run(request.release());
  }
  assertEquals(tokens, [[1, 2], [2], [4], [5, 6], [6]]);
  assertEquals([requests[0].lock.signal.reason.code, requests[0].lock.remaining], ["aborted", 0]);
  assertEquals(await sim.run(a.query()), NOTHING);
});

test("a request settles as its callback did, and by then every member finds the lock free", async () => {
  const { sim, blocks: [a, b] } = await managed();
  await assertRejects(() => sim.run(a.request("x", () => assert(false, "the task"))), Error, "the task");
  assertEquals(await sim.run(b.request("x", { ifAvailable: true }, (lock) => Promise.resolve(lock.token))), 2);
});

test("ifAvailable gives null where it would wait, also behind a request that waits itself", async () => {
  const { sim, blocks: [a, b] } = await managed();
  const tryFor = (mode) => sim.run(b.request("x", { mode, ifAvailable: true }, (lock) => lock?.mode ?? lock));
  await sim.run(hold(a, "x", { mode: "shared" }).granted);
  assertEquals([await tryFor("shared"), await tryFor("exclusive")], ["shared", null]);
  hold(a, "x");
  assertEquals([(await sim.run(a.query())).pending.length, await tryFor("shared")], [1, null]);
});

test("a steal takes the lock from all its holders, ahead of those who wait", async () => {
  const { sim, blocks: [a, b, c] } = await managed();
  const holders = [hold(a, "x", { mode: "shared" }), hold(b, "x", { mode: "shared" })];
  await sim.run(Promise.all(holders.map(({ granted }) => granted)));
  const waiter = hold(a, "x");
  await sim.run(a.query());
  const thief = hold(c, "x", { steal: true });
  for (const { lock, done } of holders) {
    assertEquals([(await assertRejects(() => sim.run(done))).name, lock.signal.reason.code], [
      "AbortError",
      "excluded",
    ]);
  }
  await sim.run(holders[0].release().catch(() => a.query()));
  assertEquals([(await sim.run(thief.granted)).token, waiter.lock], [3, undefined]);
  thief.release();
  assertEquals((await sim.run(waiter.granted)).token, 4);
});

test("a signal ends a wait with its reason and frees its place, and does nothing to a lock that is held", async () => {
  const { sim, blocks: [a, b] } = await managed();
  const controller = new AbortController();
  const { signal } = controller;
  const holder = hold(a, "x", { signal });
  await sim.run(holder.granted);
  const waiters = [hold(b, "x", { signal })];
  await sim.run(b.query());
  waiters.push(hold(b, "unsent", { signal }));
  controller.abort("enough");
  waiters.push(hold(b, "late", { signal }));
  for (const waiter of waiters) {
    assertEquals([await waiter.done.catch((why) => why), waiter.lock], ["enough", undefined]);
  }
  const { held, pending } = await sim.run(b.query());
  assertEquals([held.length, pending, holder.lock.signal.aborted], [1, [], false]);
});

test("a query shows the requests before it, and none after it", async () => {
  const { sim, blocks: [a] } = await managed();
  hold(a, "before");
  const query = a.query();
  hold(a, "after");
  assertEquals((await sim.run(query)).held.map(({ name }) => name), ["before"]);
});

test("a turn's requests share a message, one renewal covers them all, and an idle manager is silent", async () => {
  const { sim, channels, blocks: [a] } = await managed({ lease: 1000 });
  const sent = () => channels[0].stats().sent.messages;
  const start = sent();
  const requests = Array.from({ length: 1000 }, (_, n) => hold(a, `order-${n}`));
  await sim.run(requests.at(-1).granted);
  assertEquals(sent() - start, 1);
  await sim.advance(2100);
  assertEquals([sent() - start, requests.some(({ lock }) => lock.signal.aborted)], [1 + 8, false]);
  await sim.run(Promise.all(requests.map(({ release }) => release())));
  await sim.advance(3000);
  assertEquals([sent() - start, await sim.run(a.query())], [1 + 8 + 1, NOTHING]);
});

test("requests that are too many for one message go in several", async () => {
  const { sim, blocks: [a] } = await managed({}, { limits: { messageBytes: 1024 } });
  const tokens = Array.from({ length: 300 }, (_, n) => a.request(`order-${n}`, ({ token }) => token));
  assertEquals(await sim.run(Promise.all(tokens)), tokens.map((_, n) => n + 1));
});

test("a joiner, and a manager that is made late, find the lines as they are", async () => {
  const { sim, channels, blocks: [a, b, c], add } = await managed();
  const holder = hold(a, "x");
  await sim.run(holder.granted);
  const waiter = hold(b, "x");
  const standing = await sim.run(b.query());
  await sim.run(c.close());
  for (const locks of [await add("d"), new LockManager(channels[2], "l")]) {
    assertEquals(await sim.run(locks.query()), standing);
  }
  holder.release();
  assertEquals((await sim.run(waiter.granted)).token, 2);
});

test("tokens start from their floor, and a floor that is no number fails only the request", async () => {
  let floor = 500;
  const { sim, blocks: [a, b] } = await managed({ tokenFloor: () => floor });
  const tokenAt = (locks) => sim.run(locks.request("x", ({ token }) => token));
  assertEquals([await tokenAt(a), await tokenAt(b)], [500, 501]);
  floor = NaN;
  await assertRejects(() => tokenAt(a), RangeError, "tokenFloor");
  floor = 0;
  assertEquals(await tokenAt(a), 502);
});

test("bad arguments reject, with the errors of Web Locks where it has them", async () => {
  const { sim, channels, blocks: [a] } = await managed();
  const [task, { signal }] = [() => {}, new AbortController()];
  const nameOf = (args) => a.request(...args).catch(({ name }) => name);
  for (const args of [[], ["x"], [7, task], ["x", {}, 1], ["x", 1, task], ["x", { mode: "solo" }, task]]) {
    assertEquals(await nameOf(args), "TypeError");
  }
  for (
    const options of [{ steal: true, mode: "shared" }, { steal: true, ifAvailable: true }, { steal: true, signal }]
  ) {
    assertEquals(await nameOf(["x", options, task]), "NotSupportedError");
  }
  assertEquals(await nameOf(["-x", task]), "NotSupportedError");
  assertEquals(await nameOf(["x".repeat(1025), task]), "RangeError");
  await assertRejects(() => a.request("x", { ifAvaliable: true }, task), TypeError, "ifAvailable");
  assertThrows(() => new LockManager(channels[0], "other", { lease: 0 }), RangeError, "lease");
  await failure(sim, new LockManager(sim.channel({ quorum: 1 }), "l").request("x", task), "not-connected");
  const { blocks: [lone] } = await stage("a", (channel) => new LockManager(channel, "l"));
  await assertRejects(() => lone.request("x", task), TypeError, "quorum");
});

test("a member's requests have a limit", async () => {
  const { sim, channels, blocks: [a] } = await managed();
  sim.stall(channels[0]);
  for (let n = 0; n < MOST_REQUESTS; n++) a.request("x", () => {});
  assertEquals(await a.request("y", () => {}).catch(({ code }) => code), "overloaded");
});
