import { test } from "node:test";
import { assert, assertEquals, assertRejects, assertThrows } from "@std/assert";
import { Hono } from "hono";
import { rateLimiter } from "hono-rate-limiter";
import { Channel, seeds } from "../../mod.ts";
import { rateLimitStore } from "../../src/integrations/rate_limit/mod.ts";
import { stage } from "../blocks/stage.ts";
import { checkFailures, heldBy } from "./stores_stage.ts";

const MINUTE = 60_000;
const count = (length) => Array.from({ length }, (_, n) => n);

function started(channel, options = {}, limiter = { windowMs: MINUTE, limit: 5 }) {
  const store = rateLimitStore(channel, options);
  store.init(limiter);
  return store;
}

async function limiters(names, options = {}, channelOptions = {}) {
  const group = await stage(names, (channel) => started(channel, options), channelOptions);
  const hit = async (store, key) => (await group.sim.run(store.increment(key))).totalHits;
  const hits = async (store, key) => (await group.sim.run(store.get(key)))?.totalHits;
  return { ...group, hit, hits };
}

/** The wall clock is not simulated, so this brackets the call. */
async function assertResetsIn(sim, ms, call) {
  const before = Date.now();
  const { resetTime } = await sim.run(call());
  assert(resetTime >= before + ms - 100 && resetTime <= Date.now() + ms + 100, `in ${resetTime - before}, not ${ms}`);
}

for (const quorum of [undefined, 2]) {
  test(`hits at all members at once each get a number of their own, with quorum ${quorum}`, async () => {
    const { sim, blocks } = await limiters("abc", {}, { quorum });
    const results = await sim.run(Promise.all(count(300).map((n) => blocks[n % 3].increment("ann"))));
    assertEquals(results.map(({ totalHits }) => totalHits - 1).sort((a, b) => a - b), count(300));
  });
}

test("a window begins with its first hit at any member, and its end frees the memory", async () => {
  const { sim, channels, blocks: [a, b], add, hit, hits } = await limiters("ab");
  await assertResetsIn(sim, MINUTE, () => a.increment("ann"));
  await sim.advance(20_000);
  await assertResetsIn(sim, 40_000, () => b.increment("ann"));
  const joinedAt = sim.now;
  const c = await add("c");
  await assertResetsIn(sim, 40_000 - (sim.now - joinedAt), () => c.get("ann"));
  await sim.advance(41_000);
  assertEquals(channels.map((channel) => heldBy(channel).entries), [0, 0, 0]);
  assertEquals([await hits(a, "ann"), await hit(c, "ann")], [undefined, 1]);
});

test("decrement takes a hit back but never gives credit, and resets reach every member", async () => {
  const { sim, blocks: [a, b], hit, hits } = await limiters("ab");
  await sim.run(a.decrement("ann"));
  assertEquals([await hits(b, "ann"), await hit(a, "ann"), await hit(a, "ann")], [undefined, 1, 2]);
  await sim.advance(10_000);
  await sim.run(b.decrement("ann"));
  assertEquals(await hits(a, "ann"), 1);
  await assertResetsIn(sim, 50_000, () => a.get("ann"));
  await sim.run(Promise.all([a, b, a, b].map((store) => store.decrement("ann"))));
  assertEquals([await hit(a, "ann"), await hit(b, "ann"), await hit(a, 7), await hit(b, "7")], [1, 2, 1, 2]);
  await sim.run(b.resetKey("ann"));
  assertEquals([await hits(a, "ann"), await hits(a, 7)], [undefined, 2]);
  await sim.run(b.resetAll());
  assertEquals(await hits(a, 7), undefined);
});

test("limiters keep apart unless they have one name and one window", async () => {
  const { sim, blocks: [ours, theirs] } = await stage("ab", (channel) => [
    started(channel),
    started(channel),
    started(channel, {}, { windowMs: MINUTE, limit: () => 5 }),
    started(channel, {}, { windowMs: 1000, limit: 5 }),
    started(channel, { name: "login" }, { windowMs: 1000 }),
    started(channel, { name: "login" }),
    started(channel, { name: "login" }, { windowMs: MINUTE, limit: 9 }),
  ]);
  const round = async (stores) =>
    (await sim.run(Promise.all(stores.map((store) => store.increment("ann"))))).map(({ totalHits }) => totalHits);
  assertEquals(await round(ours), [1, 1, 1, 1, 1, 1, 2]);
  assertEquals(await round(theirs), [2, 2, 2, 2, 2, 3, 4]);
  await sim.advance(1100);
  assertEquals(await round(ours), [3, 3, 3, 1, 1, 5, 6]);
  assertEquals(new Set(ours.map(({ prefix }) => prefix)).size, 6);
});

test("the hits of both sides of a split add up, and a crash loses none", async () => {
  const { sim, channels, blocks: [a, b, c], isolate, heal, settle, hit } = await limiters("abc");
  await hit(a, "ann");
  await settle();
  await isolate(channels[2]);
  assertEquals([await hit(a, "ann"), await hit(b, "ann"), await hit(c, "ann"), await hit(c, "bob")], [2, 3, 2, 1]);
  await sim.run(b.decrement("ann"));
  await heal();
  assertEquals([await hit(c, "ann"), await hit(a, "bob")], [4, 2]);
  sim.crash(channels[0]);
  assertEquals(await hit(b, "ann"), 5);
});

test("hits that meet the crash of any member wait for the next view, and each counts once", async () => {
  for (const victim of count(3)) {
    const { sim, channels, blocks } = await limiters("abc", {}, { quorum: 2 });
    const hits = [];
    for (const n of count(20)) {
      if (n === 3) sim.crash(channels[victim]);
      hits.push(...blocks.filter((_, index) => index !== victim).map((store) => store.increment("ann")));
      await sim.advance(0.3);
    }
    const results = await sim.run(Promise.all(hits));
    assertEquals(results.map(({ totalHits }) => totalHits - 1).sort((a, b) => a - b), count(40));
  }
});

test("a flood of distinct keys is bounded in memory, and resets no count", async () => {
  const { sim, channels, blocks, hit, hits, settle } = await limiters("abc", { maxKeys: 50 });
  const [a, b] = blocks;
  const flood = (store, tag) => sim.run(Promise.all(count(400).map((n) => store.increment(`${tag} ${n}`))));
  assertEquals([await hit(a, "before"), await hit(b, "before")], [1, 2]);
  await flood(a, "first");
  await settle();
  const during = await hit(a, "during");
  for (const [index, store] of blocks.entries()) await flood(store, index);
  await settle();
  for (const channel of channels) assertEquals(heldBy(channel).entries, 100);
  assertEquals(await hit(b, "before"), 3);
  const later = await hit(b, "during");
  assert(later > during);
  await sim.run(a.resetKey("during"));
  await sim.run(a.decrement("during"));
  assertEquals(await hits(b, "during"), later - 1);
  await sim.advance(MINUTE + 1000);
  assertEquals([heldBy(channels[0]).entries, await hit(a, "during")], [0, 1]);
});

test("a key stays with its shared count when room comes free", async () => {
  const { sim, blocks: [a, b], hit } = await limiters("ab", { maxKeys: 4 });
  for (const n of count(4)) await hit(a, n);
  await sim.advance(30_000);
  assertEquals([await hit(a, "ann"), await hit(b, "ann")], [1, 2]);
  await sim.advance(31_000);
  assertEquals(await hit(b, "ann"), 3);
});

test("huge keys are counted apart, in little memory, under hono-rate-limiter", async () => {
  const channel = new Channel({ bind: "127.0.0.1:0", discovery: seeds([]) });
  try {
    const store = rateLimitStore(channel, { timeout: 60_000 });
    const keyGenerator = ({ req }) => "x".repeat(100_000) + req.path;
    const app = new Hono()
      .use(rateLimiter({ store, windowMs: 60 * MINUTE, limit: 2, keyGenerator, skipFailedRequests: true }))
      .get("/:name", (c) => c.text("", c.req.query("fail") ? 400 : 200));
    await channel.connect("test");
    const statuses = [];
    for (const path of ["/a?fail=1", "/a", "/b", "/a", "/a", "/b"]) statuses.push((await app.request(path)).status);
    assertEquals(statuses, [400, 200, 200, 200, 429, 200]);
    assert(heldBy(channel).bytes < 1000);
    await store.resetKey(keyGenerator({ req: { path: "/a" } }));
    assertEquals([(await app.request("/a")).status, (await app.request("/b")).status], [200, 429]);
  } finally {
    await channel.close();
  }
});

test("misuse of a rate limit store is named", async () => {
  const { channels: [channel], blocks: [store] } = await limiters("a");
  assertThrows(() => store.init({ windowMs: 1000 }), TypeError, "one for each limiter");
  assertThrows(() => started(channel, {}, { windowMs: 0 }), RangeError, "windowMs");
  assertThrows(() => rateLimitStore(channel, { prefix: "rl:" }), TypeError, `no option "prefix"`);
  await assertRejects(() => rateLimitStore(channel).increment("ann"), TypeError, "no window yet");
});

test("every call of a rate limit store fails clearly and in time where it cannot work", () =>
  checkFailures(
    started,
    (store) => ["increment", "decrement", "get", "resetKey", "resetAll"].map((method) => () => store[method]("ann")),
  ));
