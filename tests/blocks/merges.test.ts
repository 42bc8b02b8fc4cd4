/** What the blocks keep when copies meet, through the public API. */
import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { Counter, Leader, Lock, ReplicatedMap } from "../../src/blocks/mod.ts";
import { join, together } from "../channel/group.ts";
import { stage } from "./stage.ts";

function stores(channel) {
  const discards = [];
  channel.watch("discarded", ({ block, state, keys, value }) => discards.push({ block, state, keys, value }));
  return { map: new ReplicatedMap(channel, "m"), counter: new Counter(channel, "c"), discards };
}

/** Connects channels where they cannot reach the others, so that they found a group of their own. */
async function foundApart({ sim }, ...channels) {
  sim.partition(channels);
  await join(sim, ...channels);
  await together(sim, ...channels);
}

async function newcomers(scene, count: number, build, options = {}) {
  const channels = Array.from({ length: count }, () => scene.sim.channel(options));
  const blocks = channels.map(build);
  scene.channels.push(...channels);
  await foundApart(scene, ...channels);
  return blocks;
}

const repeat = (times: number, write) => Promise.all(Array.from({ length: times }, (_, n) => write(n)));
const entriesOf = ({ map }) => Object.fromEntries(map);

test("the losers of a split are told exactly which writes were undone, and nothing if none was", async () => {
  const { sim, channels, blocks: [a, b, c], errors, isolate, heal, settle } = await stage("abc", stores);
  await sim.run(Promise.all([a.map.set("old", 0), a.map.set("deleted", 0), a.counter.add()]));
  await settle();
  await isolate(channels[2]);
  await sim.run(Promise.all([a.map.set("old", 1), a.map.set("agreed", 1), a.counter.add(10)]));
  await sim.run(Promise.all([c.map.set("new", 2), c.map.set("agreed", 1), c.map.delete("deleted"), c.counter.add(5)]));
  await heal();
  assertEquals(c.discards.splice(0).sort((x, y) => x.block < y.block ? -1 : 1), [
    { block: "counter", state: "c", keys: [], value: 6 },
    { block: "map", state: "m", keys: ["new", "deleted"], value: new Map([["new", 2]]) },
  ]);
  await isolate(channels[2]);
  await sim.run(Promise.all([a.map.set("old", 2), c.map.set("here", 1, { owned: true })]));
  await heal();
  assertEquals([a.discards, b.discards, c.discards, errors], [[], [], [], []]);
  assertEquals([entriesOf(c), c.counter.value], [{ old: 2, deleted: 0, agreed: 1, here: 1 }, 11]);
});

for (const early of [true, false]) {
  test(`an owned entry that the winner deleted ${early ? "as" : "after"} its owner was cut off stays gone`, async () => {
    const { sim, channels, blocks, isolate, heal, settle } = await stage("abc", stores, { quorum: 2 });
    const [a, , c] = blocks;
    await sim.run(Promise.all(["revoked", "kept"].map((key) => c.map.set(key, 1, { owned: true }))));
    await settle();
    if (early) sim.partition(channels[2]);
    else await isolate(channels[2]);
    assertEquals(await sim.run(a.map.delete("revoked")), early);
    await isolate(channels[2]);
    await heal();
    assertEquals(blocks.map(entriesOf), blocks.map(() => ({ kept: 1 })));
  });
}

for (const [who, writes] of [["the old group", 1], ["the mistaken group", 300]] as const) {
  test(`a group that was founded by mistake removes no key and lowers no counter, when ${who} wins`, async () => {
    const scene = await stage("a", stores);
    const { sim, blocks: [a], errors, heal } = scene;
    await sim.run(repeat(100, (n) => Promise.all([a.map.set(`old ${n}`, n), a.counter.add()])));
    await sim.run(a.map.delete("online"));
    const [x, y] = await newcomers(scene, 2, stores);
    await sim.run(Promise.all([x.map.clear(), x.map.delete("old 1"), x.map.set("online", 1, { owned: true })]));
    await sim.run(repeat(writes, (n) => Promise.all([y.map.set(`new ${n}`, n), y.counter.add()])));
    await heal();
    for (const { map, counter } of [a, x, y]) {
      assertEquals([map.size, counter.value, [...map]], [101 + writes, 100 + writes, [...a.map]]);
    }
    // Only a loser is told, and all that it has lost are its deletions of keys that the other holds.
    const told = [a, x].map(({ discards }) => discards.flatMap(({ keys }) => keys));
    assertEquals([told, errors], [writes < 100 ? [[], ["old 1"]] : [["online"], []], []]);
  });
}

test("an old copy that comes back keeps its writes to the keys that the winner has left alone", async () => {
  const scene = await stage("ab", stores);
  const { sim, channels, blocks: [a, b], errors, heal, settle } = scene;
  await sim.run(Promise.all(["both", "theirs", "revoked", "removed"].map((key) => a.map.set(key, 0))));
  await sim.run(b.counter.add());
  await settle();
  await sim.run(channels[1].disconnect());
  await sim.run(repeat(10, (n) => Promise.all([a.map.set("both", n), a.map.delete("revoked"), a.counter.add()])));
  await foundApart(scene, channels[1]);
  await sim.run(Promise.all(["both", "theirs", "revoked"].map((key) => b.map.set(key, "b"))));
  await sim.run(Promise.all([b.map.delete("removed"), b.counter.add(100)]));
  await heal();
  for (const member of [a, b]) assertEquals([entriesOf(member), member.counter.value], [{ both: 9, theirs: "b" }, 111]);
  assertEquals([b.discards.map(({ keys }) => keys), errors], [[["both", "revoked"]], []]);
});

for (const related of [true, false]) {
  test(`${related ? "an old" : "an unrelated"} copy that comes back through two members counts once`, async () => {
    const scene = await stage(related ? "abc" : "a", stores);
    const { sim, channels, blocks: [a], errors, heal, settle } = scene;
    await sim.run(Promise.all([a.counter.add(), a.map.set("old", 0)]));
    await settle();
    for (const channel of channels.slice(1)) await sim.run(channel.disconnect());
    await sim.run(repeat(10, (n) => Promise.all([a.counter.add(), a.map.set("busy", n)])));
    if (related) await foundApart(scene, ...channels.slice(1));
    const [b, c] = related ? scene.blocks.slice(1) : await newcomers(scene, 2, stores);
    await sim.run(Promise.all([b.counter.add(100), b.map.set("once", 1)]));
    await sim.until(() => c.map.has("once") && c.counter.value >= 100);
    const late = channels.pop();
    await sim.run(late.disconnect());
    await heal();
    assertEquals([a.counter.value, await sim.run(a.map.delete("once"))], [111, true]);
    channels.push(late);
    await foundApart(scene, late);
    await sim.run(Promise.all([c.counter.add(1000), c.map.set("late", 1)]));
    await heal();
    for (const member of [a, b, c]) {
      assertEquals([member.counter.value, entriesOf(member)], [1111, { old: 0, busy: 9, late: 1 }]);
    }
    assertEquals(errors, []);
  });
}

test("a member that was away when its side's writes were taken in is told which were undone", async () => {
  const scene = await stage("a", stores);
  const { sim, channels, blocks: [a], heal } = scene;
  await sim.run(repeat(9, (n) => a.map.set(`key${n}`, "old")));
  const [, away] = await newcomers(scene, 2, stores);
  await sim.run(Promise.all(["key0", "kept", "overwritten", "deleted"].map((key) => away.map.set(key, "new"))));
  const absent = channels.pop();
  await sim.run(absent.disconnect());
  await heal();
  await sim.run(Promise.all([a.map.set("overwritten", "later"), a.map.delete("deleted")]));
  await join(sim, absent);
  assertEquals(away.discards, [{ block: "map", state: "m", keys: ["key0"], value: new Map([["key0", "new"]]) }]);
});

test("a member that was away while an owned entry left and came back has its keys in the group's order", async () => {
  const { sim, channels, blocks, isolate, heal, settle } = await stage("abcd", stores);
  await sim.run(blocks[2].map.set("owned", 1, { owned: true }));
  await sim.run(blocks[0].map.set("later", 1));
  await settle();
  const absent = channels.pop();
  await sim.run(absent.disconnect());
  await isolate(channels[2]);
  await heal();
  await join(sim, absent);
  assertEquals(blocks.map(({ map }) => [...map.keys()].join()), Array(4).fill("later,owned"));
});

test("old copies that come back together while the only current one is busy do not turn a counter back", async () => {
  const { sim, channels, blocks, settle } = await stage("abc", stores);
  await sim.run(blocks[0].counter.add());
  await settle();
  for (const channel of channels.slice(1)) await sim.run(channel.disconnect());
  await sim.run(repeat(99, () => blocks[0].counter.add()));
  sim.stall(channels[0], 8000);
  await join(sim, ...channels.slice(1));
  await together(sim, ...channels);
  await settle();
  assertEquals(blocks.map(({ counter, discards }) => [counter.value, discards]), blocks.map(() => [100, []]));
});

test("a leader whose token is lower than a mistaken group's is displaced, and tokens go on rising", async () => {
  const terms = [];
  const stand = (floor: number) => (channel) =>
    new Leader(channel, "job", (term) => void terms.push(term), { tokenFloor: () => floor });
  const scene = await stage("a", stand(0));
  const { sim, blocks: [a], heal } = scene;
  for (let term = 1; term <= 4; term++) {
    await sim.until(() => terms.length === term);
    if (term < 4) a.resign();
  }
  await newcomers(scene, 1, stand(50));
  await sim.until(() => terms.length === 5);
  await heal();
  await sim.until(() => terms.length === 6);
  assertEquals(terms.slice(3).map(({ token, signal }) => [token, signal.reason?.code]), [
    [4, "excluded"],
    [50, "excluded"],
    [51, undefined],
  ]);
});

test("a lock is granted after such a merge only once the displaced holders' leases have run out", async () => {
  const lockOf = (floor: number) => (channel) => new Lock(channel, "l", { lease: 20_000, tokenFloor: () => floor });
  const scene = await stage("a", lockOf(0), { quorum: 1 });
  const { sim, blocks: [a], heal } = scene;
  for (let n = 0; n < 5; n++) await sim.run(a.run(() => {}));
  const first = await sim.run(a.acquire());
  const [x] = await newcomers(scene, 1, lockOf(50), { quorum: 1 });
  const second = await sim.run(x.acquire());
  const parted = sim.now;
  await heal();
  const third = await sim.run(a.acquire());
  assertEquals([first.signal.reason?.code, second.signal.reason?.code, third.token], ["excluded", "excluded", 51]);
  assert(sim.now - parted >= 20_000);
});

test("entries that a map brought from another cluster do not count as written since a split", async () => {
  const scene = await stage("a", stores);
  const { sim, channels, blocks: [a], isolate, heal, settle } = scene;
  for (let n = 0; n < 20; n++) await sim.run(a.map.set("brought", n));
  await sim.run(channels[0].disconnect());
  const [b] = [channels[1] = sim.channel()].map(stores);
  for (const channel of channels) await sim.run(channel.connect("another"));
  await sim.run(a.map.set("common", 0));
  await settle();
  await isolate(channels[1]);
  await sim.run(Promise.all([a.map.set("brought", "changed"), b.map.set("lost", 1)]));
  await heal();
  assertEquals(b.discards.map(({ keys }) => keys), [["lost"]]);
});

test("the group's later writes stand, although a mistaken founder with more has taken in a copy from before", async () => {
  const scene = await stage("abc", stores);
  const { sim, channels, blocks: [a, b, c], isolate, heal, settle } = scene;
  await sim.run(Promise.all([a.map.set("deleted", 0), a.map.set("changed", 0)]));
  await settle();
  await isolate(channels[2]);
  await sim.run(Promise.all([a.map.delete("deleted"), a.map.set("changed", 1)]));
  const [x] = await newcomers(scene, 1, stores);
  await sim.run(repeat(10, (n) => x.map.set("busy", n)));
  sim.heal();
  await isolate(channels[2], channels[3]);
  await settle();
  await heal();
  for (const member of [a, b, c, x]) assertEquals([entriesOf(member), member.discards], [{ busy: 9, changed: 1 }, []]);
});

test("a copy that comes back after the group has forgotten it is told what it loses, and of nothing else", async () => {
  const { sim, channels, blocks: [a, b, c], isolate } = await stage("abc", stores);
  await sim.run(Promise.all([c.map.set("deleted", 0), c.map.set("revived", 0), c.counter.add()]));
  await isolate(channels[2]);
  await sim.run(Promise.all([c.map.set("lost", 1), c.map.delete("revived"), c.counter.add(10)]));
  await sim.run(Promise.all([channels[1].disconnect(), channels[2].disconnect()]));
  await sim.run(a.map.delete("deleted"));
  for (let n = 0; n < 70; n++) {
    await sim.run(new Counter(channels[0], `starts epoch ${n}`).ready());
    await sim.run(Promise.all([a.map.set("busy", n), a.counter.add(100)]));
  }
  sim.heal();
  await join(sim, channels[1], channels[2]);
  assertEquals([b.discards, entriesOf(c), c.counter.value], [[], { revived: 0, busy: 69 }, 7001]);
  assertEquals(c.discards.sort((x, y) => x.block < y.block ? -1 : 1), [
    { block: "counter", state: "c", keys: [], value: 11 },
    { block: "map", state: "m", keys: ["lost", "revived"], value: new Map([["lost", 1]]) },
  ]);
});
