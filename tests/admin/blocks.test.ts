import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { Counter, Leader, Lock, LockManager, ReplicatedMap } from "../../src/blocks/mod.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { join, together } from "../channel/group.ts";
import { valueOf, watch } from "./watched.ts";

test("the status has each block's size or holder, and no holder outside a primary view", async () => {
  const sim = new Simulator();
  const [a, b, c] = [..."abc"].map((name) => {
    const channel = sim.channel({ name, quorum: 2 });
    if (name !== "a") new Leader(channel, "cron", () => {});
    const map = new ReplicatedMap(channel.scope("shop"), "carts/open");
    return { channel, map, lock: new Lock(channel, "stock"), counter: new Counter(channel, "orders") };
  });
  const { status, get, metrics } = watch(c.channel);
  await join(sim, a.channel, b.channel);
  await sim.advance(100);
  await join(sim, c.channel);
  await sim.run(a.lock.acquire());
  b.lock.acquire().catch(() => {});
  await sim.run(Promise.all([a.map.set("secret-key", "x".repeat(1000)), a.counter.add(7)]));
  await sim.advance(100);
  const { listed, bytes } = (await status()).blocks;
  assertEquals(listed, [
    { kind: "leader", name: "cron", scope: "", holder: { id: b.channel.self.id, name: "b" }, waiting: 1 },
    { kind: "lock", name: "stock", scope: "", holder: { id: a.channel.self.id, name: "a" }, waiting: 1 },
    { kind: "map", name: "carts/open", scope: "shop", entries: 1, bytes },
    { kind: "counter", name: "orders", scope: "", value: 7 },
  ]);
  assert(bytes > 1000 && bytes < 1200, `${bytes} bytes`);
  assert(!(await (await get("/status")).text()).includes("secret-key"));
  const text = await metrics();
  assertEquals([`blocks{kind="lock"}`, "map_entries", "map_bytes"].map((name) => valueOf(text, name)), [1, 1, bytes]);

  await sim.run(c.counter.close());
  sim.partition(c.channel);
  await together(sim, c.channel);
  assertEquals((await status()).blocks.listed.map(({ kind, holder }) => [kind, holder]), [
    ["leader", undefined],
    ["lock", undefined],
    ["map", undefined],
  ]);
});

test("the status has how many locks a manager holds and how many requests wait, and none of their names", async () => {
  const sim = new Simulator();
  const channel = sim.channel({ quorum: 1 });
  const locks = new LockManager(channel, "orders");
  const { status, metrics } = watch(channel);
  await join(sim, channel);
  for (const name of ["x", "y", "x"]) locks.request(name, () => new Promise(() => {}));
  await sim.run(locks.query());
  const { listed } = (await status()).blocks;
  assertEquals(listed, [{ kind: "lock-manager", name: "orders", scope: "", held: 2, waiting: 1 }]);
  assertEquals(valueOf(await metrics(), `blocks{kind="lock-manager"}`), 1);
});

test("of many blocks all are counted, and the largest are listed", async () => {
  const sim = new Simulator();
  const channel = sim.channel();
  const maps = Array.from({ length: 200 }, (_, i) => new ReplicatedMap(channel, `map${i}`));
  await join(sim, channel);
  await sim.run(maps[150].set("key", 1));
  const { counts, listed } = (await watch(channel).status()).blocks;
  assertEquals([counts.map, listed.length, listed[0].name], [200, 50, "map150"]);
});
