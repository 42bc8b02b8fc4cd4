import { test } from "node:test";
import { assert, assertEquals, assertRejects, assertThrows } from "@std/assert";
import { Lock } from "../../src/blocks/mod.ts";
import { failure, together } from "../channel/group.ts";
import { RESIGN_MS } from "../../src/channel/resignation.ts";
import { stage } from "./stage.ts";

const LEASE = 10_000;
const locked = (options = {}) => stage("abc", (channel) => new Lock(channel, "l", options), { quorum: 2 });

test("a lock goes to those who wait in the order that they asked, at once and with rising tokens", async () => {
  const { sim, blocks: [a, b, c], settle } = await locked();
  const first = await sim.run(a.acquire());
  const order = [];
  const runs = [];
  for (const [name, lock] of [["c", c], ["a", a], ["b", b], ["c", c]]) {
    runs.push(lock.run(({ token }) => order.push(`${name}${token}`)));
    await settle();
  }
  assertEquals([order, first.token], [[], 1]);
  await sim.run(Promise.all([first.release(), first.release(), ...runs]), { limit: 100 });
  assertEquals([order, first.signal.aborted, first.remaining], [["c2", "a3", "b4", "c5"], true, 0]);
});

test("a holder keeps the lock for many leases, also while the coordinator loses power", async () => {
  const { sim, channels, blocks: [, b] } = await locked();
  const lease = await sim.run(b.acquire());
  await sim.advance(1.2 * LEASE);
  sim.powerOff(channels[0]);
  await sim.advance(2 * LEASE);
  assert(!lease.signal.aborted && lease.remaining > LEASE / 2);
});

test("a wait that times out or is aborted gives up its place, and a task that throws releases the lock", async () => {
  const { sim, blocks: [a, b, c] } = await locked();
  const lease = await sim.run(a.acquire());
  await failure(sim, b.acquire({ timeout: 50 }), "timeout");
  await failure(sim, b.acquire({ signal: AbortSignal.abort() }), "aborted");
  const controller = new AbortController();
  sim.sleep(50).then(() => controller.abort());
  await failure(sim, b.acquire({ signal: controller.signal }), "aborted");
  lease.release();
  await assertRejects(() => sim.run(c.run(() => assert(false, "the task"))), Error, "the task");
  assertEquals((await sim.run(a.acquire({ timeout: 50 }))).token, 3);
});

test("a holder that is cut off is told when its lease ends, and the majority waits that out", async () => {
  const { sim, channels, blocks: [a, b], heal } = await locked();
  const first = await sim.run(a.acquire());
  const refused = a.acquire();
  sim.partition(channels[0]);
  const next = b.acquire().then((lease) => ({ lease, earlierEnd: first.signal.reason?.code }));
  await failure(sim, refused, "no-quorum");
  assert(!first.signal.aborted);
  const { lease, earlierEnd } = await sim.run(next);
  assertEquals([earlierEnd, lease.token], ["lease-ended", 2]);
  await failure(sim, a.acquire(), "no-quorum");
  await heal();
  lease.release();
  assertEquals((await sim.run(a.acquire({ timeout: 100 }))).token, 3);
});

test("a holder that merges back within its lease learns that it has lost the lock", async () => {
  const { sim, channels, blocks: [a], isolate, heal } = await locked({ lease: 60_000 });
  const lease = await sim.run(a.acquire());
  await isolate(channels[0]);
  await heal();
  assertEquals(lease.signal.reason?.code, "excluded");
});

test("a stalled holder's signal is late, but its lease has run out by the clock and its token is lower", async () => {
  const { sim, channels, blocks: [a, b] } = await locked();
  const first = await sim.run(a.acquire());
  sim.stall(channels[0]);
  const next = await sim.run(b.acquire());
  assertEquals([first.signal.aborted, first.remaining, next.token > first.token], [false, 0, true]);
  sim.resume(channels[0]);
  await sim.until(() => first.signal.aborted, { limit: 1 });
});

test("the lock of a holder that died is free after one lease, which a later request does not wait again", async () => {
  const { sim, channels, blocks: [a, b] } = await locked();
  await sim.run(a.acquire());
  sim.crash(channels[0]);
  await failure(sim, b.acquire({ timeout: LEASE }), "timeout");
  await sim.advance(LEASE / 10);
  await sim.run(b.acquire({ timeout: 50 }));
});

for (const observer of [true, false]) {
  test(`visits of ${observer ? "an observer" : "a member"} do not prolong the wait for a dead holder's lease`, async () => {
    const { sim, channels, blocks: [a, , c] } = await locked();
    await sim.run(c.acquire());
    sim.crash(channels[2]);
    await together(sim, channels[0], channels[1]);
    for (let visit = 0; visit < 3; visit++) {
      await failure(sim, a.acquire({ timeout: 0.3 * LEASE }), "timeout");
      const visitor = sim.channel({ observer });
      await sim.run(visitor.connect("test").then(() => visitor.close()));
    }
    await sim.run(a.acquire({ timeout: 0.2 * LEASE }));
  });
}

test("a lease is waited out although the only member that confirmed it has restarted", async () => {
  const { sim, channels, blocks: [a, , c], isolate } = await locked();
  const first = await sim.run(a.acquire());
  await isolate(channels[2]);
  await sim.advance(2 * LEASE);
  sim.crash(channels[1]);
  sim.partition([channels[0]], [sim.host({ ip: "10.0.9.9" }), channels[2]]);
  const reborn = sim.channel({ quorum: 2 }, sim.host({ ip: "10.0.9.9" }));
  new Lock(reborn, "l");
  await sim.run(reborn.connect("test"));
  await together(sim, channels[2], reborn);
  assert(first.remaining > 0);
  await sim.run(c.acquire());
  assert(first.signal.aborted);
});

test("closing a lock hands it on at once, and closing it in a minority leaves no place in line behind", async () => {
  const { sim, channels, blocks: [a, b, c], settle } = await locked();
  const first = await sim.run(a.acquire());
  const next = b.acquire({ timeout: 100 });
  await sim.run(a.close());
  const second = await sim.run(next);
  assertEquals(first.signal.reason.code, "closed");
  await failure(sim, a.acquire(), "closed");

  const again = new Lock(channels[0], "l");
  const waiting = again.acquire();
  await settle();
  sim.partition([channels[0]], [channels[1]], [channels[2]]);
  await failure(sim, waiting, "no-quorum");
  await sim.run(again.close());
  sim.heal();
  await together(sim, ...channels);
  second.release();
  await sim.run(c.acquire());
  await sim.until(() => channels[0].describe().scopes.length === 0);
});

test("closing the channel ends leases and waits, and leaves no timer", async () => {
  const { sim, channels, blocks: [a] } = await locked();
  const lease = await sim.run(a.acquire());
  const waiting = assertRejects(() => a.acquire({ timeout: 60_000 }));
  await sim.run(Promise.all([channels[0].close(), waiting]));
  assertEquals([lease.signal.aborted, sim.hostOf(channels[0]).handles], [true, 0]);
});

for (const end of ["close", "disconnect"]) {
  test(`${end} hands a lock on at once, though not to the member's own next request`, async () => {
    const { sim, channels, blocks: [a, b] } = await locked();
    const lease = await sim.run(a.acquire());
    const own = a.acquire().catch((error) => error.code);
    await sim.advance(50);
    const next = b.acquire().then(() => [lease.signal.reason.code, lease.remaining]);
    await sim.advance(50);
    const ended = Promise.all([next, own, channels[0][end]()]);
    assertEquals(await sim.run(ended, { limit: 200 }), [["not-connected", 0], "not-connected", undefined]);
  });
}

test("a task keeps its lock while the channel closes, and one that runs on keeps it for the lease", async () => {
  for (const [cleanupMs, leastMs, mostMs] of [[300, 300, 400], [3000, 10_000, 12_000]]) {
    const { sim, channels, blocks: [a, b] } = await locked({ lease: 10_000 });
    const { clock } = channels[1];
    const task = ({ signal }) =>
      new Promise((done) => signal.addEventListener("abort", () => clock.after(cleanupMs, done)));
    const running = a.run(task);
    await sim.advance(50);
    const next = b.acquire();
    await sim.advance(50);
    const start = clock.now();
    await sim.run(channels[0].close(), { limit: Math.min(cleanupMs, RESIGN_MS) + 100 });
    await sim.run(Promise.all([running, next]));
    const tookMs = clock.now() - start;
    assert(tookMs >= leastMs && tookMs <= mostMs, `${tookMs} ms`);
    assertEquals(sim.hostOf(channels[0]).handles, 0);
  }
});

test("tokens start from their floor, and a lock without a quorum or with bad options is refused", async () => {
  const { sim, channels, blocks: [a, b] } = await locked({ tokenFloor: () => 500 });
  assertEquals([await sim.run(a.run(({ token }) => token)), await sim.run(b.run(({ token }) => token))], [500, 501]);
  assertThrows(() => new Lock(channels[0], "x", { lease: 0 }), RangeError, "lease");
  const { blocks: [lone] } = await stage("a", (channel) => new Lock(channel, "l"));
  await assertRejects(() => lone.acquire(), TypeError, "quorum");
});
