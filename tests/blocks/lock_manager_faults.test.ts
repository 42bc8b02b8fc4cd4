import { test } from "node:test";
import { join as joinPath } from "node:path";
import { pathToFileURL } from "node:url";
import { assert, assertEquals } from "@std/assert";
import { deferred } from "../../src/base/waiting.ts";
import { LockManager } from "../../src/blocks/mod.ts";
import { Channel } from "../../src/channel/channel.ts";
import { RESIGN_MS } from "../../src/channel/resignation.ts";
import { seeds } from "../../src/discovery/seeds.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { failure, join, together } from "../channel/group.ts";
import { releaseRoot } from "../support/release.ts";
import { hold, managed, NOTHING } from "./lock_managers.ts";

const LEASE = 10_000;
const tokenOf = ({ token }) => token;

test("a holder keeps its locks, and a waiter its place, for many leases and through a power cut", async () => {
  const { sim, channels, blocks: [, b, c] } = await managed();
  const holder = hold(b, "x");
  const lock = await sim.run(holder.granted);
  const waiter = hold(c, "x");
  await sim.run(c.query());
  hold(b, "x");
  await sim.advance(1.2 * LEASE);
  sim.powerOff(channels[0]);
  await sim.advance(2 * LEASE);
  assert(!lock.signal.aborted && lock.remaining > LEASE / 2);
  holder.release();
  assertEquals((await sim.run(waiter.granted, { limit: 50 })).token, 2);
});

test("a holder that is cut off is told when its lease ends, and the majority waits that out", async () => {
  const { sim, channels, blocks: [a, b], heal } = await managed();
  const first = await sim.run(hold(a, "x").granted);
  const refused = hold(a, "x");
  sim.partition(channels[0]);
  const next = b.request("x", ({ token }) => [token, first.signal.reason?.code]);
  await failure(sim, refused.done, "no-quorum");
  assert(!first.signal.aborted);
  assertEquals(await sim.run(next), [2, "lease-ended"]);
  await failure(sim, a.request("y", tokenOf), "no-quorum");
  await failure(sim, a.query(), "no-quorum");
  await heal();
  assertEquals(await sim.run(a.request("x", tokenOf), { limit: 100 }), 3);
});

test("a holder that merges back within its lease keeps its locks, and gives back those that it let go", async () => {
  const { sim, channels, blocks: [a, b], isolate, heal } = await managed({ lease: 60_000 });
  const [kept, given] = [hold(a, "kept"), hold(a, "given")];
  await sim.run(given.granted);
  await isolate(channels[0]);
  await sim.run(given.release(), { limit: 10 });
  await heal();
  await sim.run(b.request("given", tokenOf), { limit: 100 });
  await sim.advance(70_000);
  assertEquals([kept.lock.signal.aborted, (await sim.run(b.query())).held.length], [false, 1]);
});

test("a holder learns at the merge that its lock was stolen while it was cut off", async () => {
  const { sim, channels, blocks: [a, b], isolate, heal } = await managed({ lease: 60_000 });
  const lock = await sim.run(hold(a, "x").granted);
  await isolate(channels[0]);
  await sim.run(b.request("x", { steal: true }, tokenOf), { limit: 100 });
  await heal();
  assertEquals(lock.signal.reason?.code, "excluded");
});

test("a stalled holder's signal is late, but its lease has run out by the clock and its token is lower", async () => {
  const { sim, channels, blocks: [a, b] } = await managed();
  const first = await sim.run(hold(a, "x").granted);
  sim.stall(channels[0]);
  const next = await sim.run(hold(b, "x").granted);
  assertEquals([first.signal.aborted, first.remaining, next.token > first.token], [false, 0, true]);
  sim.resume(channels[0]);
  await sim.until(() => first.signal.aborted, { limit: 1 });
});

test("a dead member's places in line go at once, and its locks after one lease, whoever visits", async () => {
  const { sim, channels, blocks: [a, b, c] } = await managed();
  const holder = hold(a, "x");
  await sim.run(holder.granted);
  hold(c, "x");
  await sim.run(hold(c, "y").granted);
  sim.crash(channels[2]);
  holder.release();
  await sim.run(b.request("x", tokenOf), { limit: 0.2 * LEASE });
  for (const observer of [true, false, true]) {
    assertEquals(await sim.run(b.request("y", { ifAvailable: true }, (lock) => lock)), null);
    const visitor = sim.channel({ observer });
    new LockManager(visitor, "l");
    await sim.run(visitor.connect("test").then(() => visitor.close()));
    await sim.advance(0.36 * LEASE);
  }
  assertEquals(await sim.run(a.query()), NOTHING);
});

test("a lease is waited out although the only member that confirmed it has restarted", async () => {
  const { sim, channels, blocks: [a, , c], isolate } = await managed();
  const first = await sim.run(hold(a, "x").granted);
  await isolate(channels[2]);
  await sim.advance(2 * LEASE);
  sim.crash(channels[1]);
  sim.partition([channels[0]], [sim.host({ ip: "10.0.9.9" }), channels[2]]);
  const reborn = sim.channel({ quorum: 2 }, sim.host({ ip: "10.0.9.9" }));
  new LockManager(reborn, "l");
  await sim.run(reborn.connect("test"));
  await together(sim, channels[2], reborn);
  assert(first.remaining > 0);
  assert(await sim.run(c.request("x", () => first.signal.aborted)));
});

test("closing a manager hands its locks on at once, and in a minority leaves them to the next or the lease", async () => {
  const { sim, channels, blocks: [a, b, c], isolate, heal } = await managed({ lease: 60_000 });
  const first = await sim.run(hold(a, "x").granted);
  const next = b.request("x", tokenOf);
  await sim.run(Promise.all([a.close(), next]), { limit: 100 });
  assertEquals(first.signal.reason.code, "closed");
  await failure(sim, a.request("x", tokenOf), "closed");

  let again = new LockManager(channels[0], "l", { lease: 60_000 });
  for (const hasSuccessor of [true, false]) {
    await sim.run(hold(again, "x").granted);
    await isolate(channels[0]);
    await sim.run(again.close(), { limit: 10 });
    if (hasSuccessor) again = new LockManager(channels[0], "l", { lease: 60_000 });
    await heal();
    await sim.run(c.request("x", tokenOf), { limit: hasSuccessor ? 100 : 64_000 });
  }
});

for (const end of ["close", "disconnect"]) {
  test(`${end} hands the locks on at once, though not to the member's own next request`, async () => {
    const { sim, channels, blocks: [a, b] } = await managed();
    const lock = await sim.run(hold(a, "x").granted);
    const own = a.request("x", tokenOf).catch((error) => error.code);
    await sim.run(a.query());
    const next = b.request("x", () => [lock.signal.reason.code, lock.remaining]);
    await sim.run(b.query());
    const ended = Promise.all([next, own, channels[0][end]()]);
    assertEquals(await sim.run(ended, { limit: 200 }), [["not-connected", 0], "not-connected", undefined]);
    assertEquals(sim.hostOf(channels[0]).handles, 0);
    if (end === "close") return;
    await join(sim, channels[0]);
    assertEquals(await sim.run(a.request("x", tokenOf), { limit: 200 }), 3);
  });
}

test("a callback keeps its lock while the channel closes, and one that runs on keeps it for the lease", async () => {
  for (const [cleanupMs, leastMs, mostMs] of [[300, 300, 400], [3000, LEASE, 1.2 * LEASE]]) {
    const { sim, channels, blocks: [a, b] } = await managed();
    const { clock } = channels[1];
    const running = a.request(
      "x",
      ({ signal }) => new Promise((done) => signal.onabort = () => clock.after(cleanupMs, done)),
    );
    await sim.run(a.query());
    const next = b.request("x", tokenOf);
    const start = clock.now();
    await sim.run(channels[0].close(), { limit: Math.min(cleanupMs, RESIGN_MS) + 100 });
    await sim.run(Promise.all([running, next]));
    const tookMs = clock.now() - start;
    assert(tookMs >= leastMs && tookMs <= mostMs, `${tookMs} ms`);
  }
});

test("under a majority a lock is kept as the group grows and shrinks, and only one side of a split has it", async () => {
  const { sim, channels, blocks, add } = await managed({}, { quorum: "majority" });
  const lock = await sim.run(hold(blocks[2], "x").granted);
  for (const name of "de") await add(name);
  for (const index of [0, 1]) await sim.run(channels[index].close());
  await sim.advance(1.2 * LEASE);
  assert(!lock.signal.aborted);
  sim.partition(channels[2]);
  assertEquals(await sim.run(blocks[3].request("x", ({ token }) => [token, lock.signal.reason?.code])), [
    2,
    "lease-ended",
  ]);
  await sim.run(channels[4].close());
  assertEquals(await sim.run(blocks[3].request("x", tokenOf), { limit: 100 }), 3);
});

test("when two groups that never met merge, the higher token counts and the loser's lease is waited out", async () => {
  const sim = new Simulator();
  const [a, b] = [..."ab"].map((name) => {
    const channel = sim.channel({ name, quorum: 1 });
    return { channel, locks: new LockManager(channel, "l", { tokenFloor: () => name === "b" ? 100 : 0 }) };
  });
  sim.partition(b.channel);
  for (const { channel } of [a, b]) await sim.run(channel.connect("test"));
  for (let n = 0; n < 5; n++) await sim.run(a.locks.request("y", tokenOf));
  const locks = await sim.run(Promise.all([a, b].map(({ locks }) => hold(locks, "x").granted)));
  const waiter = hold(b.locks, "x");
  await sim.run(b.locks.query());
  sim.heal();
  await sim.until(() => locks.every(({ signal }) => signal.aborted));
  const mergedAt = sim.now;
  assertEquals([(await sim.run(waiter.granted)).token, locks.map(({ signal }) => signal.reason.code)], [101, [
    "excluded",
    "excluded",
  ]]);
  assert(sim.now - mergedAt >= LEASE);
});

test("a request fails while too few members have the manager, and leaves nothing behind", async () => {
  const { sim, channels, blocks: [a, b, c] } = await managed();
  await sim.run(Promise.all([b.close(), c.close()]));
  await failure(sim, a.request("x", tokenOf), "no-quorum");
  const late = new LockManager(channels[1], "l");
  await sim.run(late.request("x", tokenOf), { limit: 100 });
});

test("members of the first release count towards no quorum of a manager, and the failure names them", async () => {
  const { Channel: Released } = await import(pathToFileURL(joinPath(releaseRoot(), "src/channel/channel.ts")).href);
  const sim = new Simulator();
  const [channels, hosts, addresses, errors] = [[], [], [], []];
  const discovery = { ...seeds([]), start: () => ({ find: () => addresses }) };
  async function start(name, Release) {
    hosts.push(sim.host());
    const { ip, adapter } = hosts.at(-1);
    addresses.push(`${ip}:7800`);
    const channel = new Release({ name, adapter, bind: addresses.at(-1), insecure: true, discovery, quorum: 2 });
    for (const kind of ["error", "invalid"]) channel.watch(kind, ({ message }) => errors.push(message));
    const locks = Release === Channel ? new LockManager(channel, "l") : undefined;
    await join(sim, channel);
    await together(sim, ...channels, channel);
    channels.push(channel);
    return locks;
  }
  async function isRefused(promise) {
    const error = await sim.run(promise.catch((error) => error), { limit: 200 });
    assertEquals([error.code, error.message.endsWith("upgrade old")], ["unsupported", true]);
  }

  await start("old", Released);
  const a = await start("a", Channel);
  for (const options of [{}, { steal: true }]) await isRefused(a.request("x", options, tokenOf));
  const b = await start("b", Channel);
  await sim.run(hold(b, "x").granted, { limit: 500 });
  const lock = await sim.run(hold(a, "y").granted);
  const waiter = hold(a, "x");
  assertEquals((await sim.run(a.query())).pending.length, 1);
  sim.crash(hosts[2]);
  await together(sim, channels[0], channels[1]);
  await isRefused(waiter.done);
  await sim.until(() => lock.signal.aborted, { limit: LEASE });
  assertEquals([lock.signal.reason.code, errors], ["lease-ended", []]);
});

test("a callback that outlives its connection does not release a lock of the next", async () => {
  const { sim, channels, blocks: [a, b] } = await managed();
  const gate = deferred();
  const outliving = a.request("old", () => gate.promise).catch(() => {});
  await sim.advance(100);
  await sim.run(channels[0].disconnect());
  await sim.run(channels[0].connect("test"));
  await sim.run(hold(a, "x").granted);
  gate.resolve();
  await sim.run(outliving);
  await sim.advance(100);
  assertEquals(await sim.run(b.request("x", { ifAvailable: true }, (lock) => lock)), null);
});
