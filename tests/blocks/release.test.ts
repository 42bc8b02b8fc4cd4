/** Blocks that pass between the release's rules and today's, as members are upgraded and rolled back. */
import { test } from "node:test";
import { join as joinPath } from "node:path";
import { pathToFileURL } from "node:url";
import { assert, assertEquals, assertStringIncludes } from "@std/assert";
import { z } from "zod";
import * as todaysBlocks from "../../src/blocks/mod.ts";
import { Channel } from "../../src/channel/channel.ts";
import { seeds } from "../../src/discovery/seeds.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { failure, join, together } from "../channel/group.ts";
import { releaseRoot } from "../support/release.ts";

const load = (path: string) => import(pathToFileURL(joinPath(releaseRoot(), path)).href);
const TODAY = { Channel, ...todaysBlocks };
const RELEASE = { ...await load("src/channel/channel.ts"), ...await load("src/blocks/mod.ts") };

/** What is read differs from what is stored, so the two releases' `compareAndSet` compare different things. */
const value = z.object({ cents: z.int() }).transform(({ cents }) => ({ cents, euros: cents / 100 }));

test("copies stay equal through an upgrade, a rollback and an upgrade, and then fold an old one in", async () => {
  const sim = new Simulator();
  const [members, addresses, errors] = [[], [], []];
  const discovery = { ...seeds([]), start: () => ({ find: () => addresses }) };
  const channels = () => members.map(({ channel }) => channel);

  async function start({ Channel, ReplicatedMap, Counter }) {
    const host = sim.host();
    addresses.push(`${host.ip}:7800`);
    const channel = new Channel({ adapter: host.adapter, bind: addresses.at(-1), insecure: true, discovery });
    for (const kind of ["error", "invalid"]) channel.watch(kind, ({ message }) => errors.push(message));
    const map = new ReplicatedMap(channel, "m", { value });
    members.push({ host, channel, map, counter: new Counter(channel, "c") });
    await join(sim, channel);
    await together(sim, ...channels());
  }

  let writes = 0;
  async function writeAtEach() {
    await sim.run(Promise.all(members.map(async ({ map, counter }) => {
      for (let stored = false; !stored;) {
        const before = map.get("price");
        stored = await map.compareAndSet("price", before, { cents: (before?.cents ?? 0) + 1 });
      }
      await counter.add();
    })));
    writes += members.length;
    await sim.run(Promise.all(channels().map((channel) => channel.flush())));
    const copies = members.map(({ map, counter }) => [map.get("price").cents, counter.value]);
    assertEquals([copies, errors], [members.map(() => [writes, writes]), []]);
  }

  for (const release of [RELEASE, RELEASE, RELEASE, TODAY, TODAY, TODAY, RELEASE, TODAY, TODAY, TODAY]) {
    await start(release);
    if (members.length > 3) await sim.run(members.shift().channel.close());
    await together(sim, ...channels());
    await writeAtEach();
  }

  const [first, , last] = members;
  await sim.run(last.channel.disconnect());
  for (let n = 0; n < 5; n++) await sim.run(first.counter.add());
  sim.partition(last.host);
  await join(sim, last.channel);
  await sim.run(Promise.all([last.counter.add(100), last.map.set("tip", { cents: 1 })]));
  sim.heal();
  await together(sim, ...channels());
  await sim.run(Promise.all(channels().map((channel) => channel.flush())));
  const copies = members.map(({ map, counter }) => [[...map.keys()], counter.value]);
  assertEquals([copies, errors], [members.map(() => [["price", "tip"], writes + 105]), []]);
});

/** Two of today's members, and the means to add one of the release, whose schema would refuse any stray value. */
async function beforeRollback(options = {}) {
  const sim = new Simulator();
  const [channels, addresses, errors] = [[], [], []];
  const discovery = { ...seeds([]), start: () => ({ find: () => addresses }) };
  function make(name: string, { Channel, ReplicatedMap }, options = {}) {
    const host = sim.host();
    addresses.push(`${host.ip}:7800`);
    const channel = new Channel({ name, adapter: host.adapter, bind: addresses.at(-1), insecure: true, discovery });
    for (const kind of ["error", "invalid"]) channel.watch(kind, ({ message }) => errors.push(message));
    channels.push(channel);
    return new ReplicatedMap(channel, "m", { value: z.int(), ...options });
  }
  const [a, b] = [make("a", TODAY, options), make("b", TODAY, options)];
  await join(sim, ...channels);
  const settle = () => sim.run(Promise.all(channels.map((channel) => channel.flush())));
  return { sim, channels, errors, a, b, settle, old: make("veteran", RELEASE) };
}

test("beside an older member a new operation fails with its name, and deadlines come back when it has gone", async () => {
  const { sim, channels, errors, a, b, old, settle } = await beforeRollback({ maxEntries: 4, merge: "entries" });
  const ttls = { brief: 5000, long: 100_000, rewritten: 5000 };
  await sim.run(Promise.all(Object.entries(ttls).map(([key, ttl]) => a.set(key, 1, { ttl }))));
  const start = sim.now;
  await join(sim, channels[2]);
  await settle();
  for (
    const call of [
      () => b.set("k", 1, { ttl: 1 }),
      () => b.increment("k"),
      () => b.touch("long"),
      () => b.replace("long", 2),
    ]
  ) {
    const { message, delivered } = await failure(sim, call(), "unsupported");
    assertStringIncludes(message, "veteran");
    assertEquals(delivered, "no");
  }
  await sim.run(Promise.all([old.set("rewritten", 1), b.set("x", 1), b.update("y", (n = 0) => n + 1)]));
  assertEquals(await sim.run(Promise.all([b.update("y", (n) => n + 1), a.read("x")])), [2, 1]);
  await sim.advance(10_000);
  assertEquals([[...old], old.size], [[...a], 5]);
  await sim.run(channels.pop().close());
  await sim.advance(1000);
  assertEquals([[...b.keys()].sort(), b.ttlOf("rewritten"), errors], [["long", "rewritten", "x", "y"], undefined, []]);
  assert(Math.abs(b.ttlOf("long") - (start + ttls.long - sim.now)) < 50);
});

test("writes that are under way as an older member joins take effect once and in order, or not at all", async () => {
  const { sim, channels, errors, a, b, old, settle } = await beforeRollback();
  const heard = [];
  a.watch(({ key, value }) => key === "k" && heard.push(value));
  const [sets, counts] = [[], []];
  const joined = channels[2].connect("test");
  for (let n = 0; n < 300; n++) {
    sets.push(b.set("k", n));
    counts.push(b.increment("count").then(() => 1, ({ code }) => code === "unsupported" ? 0 : NaN));
    await sim.advance(0.2);
  }
  await sim.run(Promise.all([joined, ...sets]));
  const counted = (await sim.run(Promise.all(counts))).reduce((sum, one) => sum + one);
  await settle();
  assert(counted > 0 && counted < 300, `${counted}`);
  assertEquals([heard, old.get("count"), [...old], errors], [sets.map((_, n) => n), counted, [...b], []]);
});
