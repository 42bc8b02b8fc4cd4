import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { failure, join } from "../channel/group.ts";
import { contentsOf, stage } from "./stage.ts";

const PATIENT = { saveWithin: 600_000 };

test("the side of a split that has saved wins the merge, though it is the smaller, and the other is told", async () => {
  const { sim, start, split, meet, write, save } = stage({}, PATIENT);
  const [a, b, c] = await start("abc");
  await split([a, b], [c]);
  await write(c, "c");
  await save(c);
  await write(a, "a");
  sim.heal();
  await meet(a, b, c);
  for (const member of [a, b, c]) assertEquals(contentsOf(member), ["c", 1, "c"]);
  assertEquals([b.discards.length, c.discards], [3, []]);
  await failure(sim, a.map.saved(), "state-failed");
  await sim.run(a.map.saved());
});

test("a stop saves what came after a loss, and saved still tells of that in the next connection", async () => {
  const { sim, start, split, meet, write, save, crash } = stage({}, PATIENT);
  const [a, b] = await start("ab");
  await split([a], [b]);
  await write(a, "a");
  await save(a);
  await write(b, "b");
  sim.heal();
  await meet(a, b);
  await write(b, "c");
  await sim.run(b.channel.disconnect());
  crash(a);
  const [c] = await start("c");
  assertEquals([contentsOf(c), b.errors], [["ac", 2, "ac"], []]);
  await join(sim, b.channel);
  await failure(sim, b.map.saved(), "state-failed");
});

test("both sides of a split save through one storage, and a block keeps the writes of both", async () => {
  const { sim, start, split, write, save, restart } = stage({}, PATIENT);
  const [a, b] = await start("ab");
  await write(a, "x");
  await split([a], [b]);
  await sim.run(Promise.all([a.map.delete("x"), a.map.set("k", "a"), b.map.set("k", "b")]));
  await write(a, "a");
  await write(b, "b");
  await save(a);
  await sim.run(b.counter.saved());
  // Only what conflicts with a saved write goes: one key, and a value without `merge`.
  await failure(sim, b.map.saved(), "state-failed");
  await failure(sim, b.channel.saved(), "state-failed");
  assertEquals(b.discards.map(({ state, keys }) => [state, keys]), [["map", ["k"]], ["list", []]]);
  await save(b);
  assertEquals(b.map.get("k"), "a");
  assertEquals(await restart(a, b), ["abk", 3, "xa"]);
});

test("the owned entries of a side stay when it takes in the stored copy, and the other side's do not come", async () => {
  const { sim, start, split } = stage({}, PATIENT);
  const [a, b] = await start("ab");
  await sim.run(Promise.all([a.map.set("a", 1, { owned: true }), b.map.set("b", 1, { owned: true })]));
  await split([a], [b]);
  await sim.run(a.map.set("x", 1).then(() => a.map.saved()));
  await sim.run(b.map.set("y", 1).then(() => b.map.saved()));
  assertEquals([...b.map.keys()].sort(), ["b", "x", "y"]);
});

test("a group that takes in the stored copy keeps its own time, whatever the wall clocks say", async () => {
  const { sim, make, split } = stage({}, PATIENT);
  const [a, b] = [make("a"), make("b")];
  sim.hostOf(a.channel).adapter.clock.wallTime = () => 0;
  sim.hostOf(b.channel).adapter.clock.wallTime = () => 3_600_000;
  await join(sim, a.channel, b.channel);
  await sim.run(a.map.set("session", 1, { ttl: 600_000 }).then(() => a.channel.flush()));
  await split([a], [b]);
  for (const [key, { map }] of Object.entries({ a, b })) await sim.run(map.set(key, 1).then(() => map.saved()));
  assertEquals([...b.map.keys()].sort(), ["a", "b", "session"]);
});

test("a writer stores what a merge brings it from a side that saved nothing", async () => {
  const { sim, make, meet, split, restart } = stage();
  const [a, b] = [make("a"), make("b", { storage: undefined })];
  await join(sim, a.channel, b.channel);
  await sim.run(a.map.set("x", 1).then(() => a.map.saved()));
  await sim.run(b.map.read("x"));
  await split([a], [b]);
  await sim.run(a.map.set("w", 1).then(() => a.map.saved()));
  await sim.run(Promise.all([b.map.set("y", 1), b.map.delete("x")]).then(() => b.channel.disconnect()));
  sim.heal();
  await join(sim, b.channel);
  await meet(a, b);
  await sim.run(a.map.set("z", 1).then(() => a.map.saved()));
  assertEquals(await restart(a, b), ["wyz", 0, ""]);
});

test("a value's merge function gets the stored copy first", async () => {
  const { sim, storage } = stage();
  const make = () => {
    const member = { channel: sim.channel(), seen: [] };
    member.channel.on("see", ({ data }) => void member.seen.push(data));
    const merge = (sides) => [...new Set(sides.flat())];
    member.channel.state("seen", { get: () => member.seen, set: (it) => member.seen = it, merge, storage, ...PATIENT });
    return member;
  };
  const [a, b] = [make(), make()];
  sim.partition([a.channel]);
  await join(sim, a.channel, b.channel);
  for (const [{ channel }, mark] of [[b, "b"], [a, "a"]]) {
    await sim.run(channel.send("see", mark).then(() => channel.saved()));
  }
  assertEquals(a.seen, ["b", "a"]);
});

for (const quorum of [undefined, 2]) {
  test(`quorum ${quorum}: a member that loaded alone revives no key and doubles no count when it meets the group`, async () => {
    const { sim, start, make, meet, write, save, restart } = stage({ quorum }, PATIENT);
    const [a, b] = await start("ab");
    await write(a, "x");
    await save(a);
    const c = make("c");
    sim.partition([c.channel]);
    await join(sim, c.channel);
    assertEquals(contentsOf(c), ["x", 1, "x"]);
    await sim.run(a.map.delete("x"));
    await write(b, "y");
    if (!quorum) await sim.run(Promise.all([c.map.set("z", 1), c.counter.add(10)]).then(() => save(c)));
    sim.heal();
    await meet(a, b, c);
    await save(b);
    const expected = quorum ? ["y", 2, "xy"] : ["yz", 12, "xy"];
    for (const member of [a, b, c]) assertEquals([contentsOf(member), member.discards], [expected, []]);
    assertEquals(await restart(a, b, c), expected);
  });

  test(`quorum ${quorum}: an old copy that comes back gives way to a storage that has moved on`, async () => {
    const { sim, start, write, save, crash } = stage({ quorum });
    const [a, b, c] = await start("abc");
    await write(a, "x");
    await sim.run(c.channel.disconnect());
    await sim.run(a.map.delete("x"));
    await write(a, "y");
    await save(a);
    crash(a, b);
    await join(sim, c.channel);
    assertEquals([contentsOf(c), c.discards], [["y", 2, "xy"], []]);
  });
}

test("a quorum that needs restarted members asks the storage before it takes a write", async () => {
  const { sim, start, make, split, write, save, crash } = stage({ quorum: 2 });
  const [a, b, c] = await start("abc");
  await write(a, "x");
  await save(a);
  await split([a, b], [c]);
  await write(a, "y");
  await save(a);
  crash(a, b);
  sim.heal();
  const d = make("d");
  const added = new Promise((resolve) => c.channel.watch("view", ({ primary }) => primary && resolve(c.counter.add())));
  await join(sim, d.channel);
  assertEquals(await sim.run(added), 3);
  assertEquals(contentsOf(d).slice(0, 1), ["xy"]);
});

test("a minority neither saves nor keeps the majority from saving", async () => {
  const { sim, start, split, write, save, restart } = stage({ quorum: 2 }, PATIENT);
  const [a, b, c] = await start("abc");
  await write(b, "x");
  await split([a], [b, c]);
  await failure(sim, a.map.saved(), "no-quorum");
  await write(c, "y");
  await save(c);
  assertEquals(await restart(a, b, c), ["xy", 2, "xy"]);
});

test("what only a writer that is cut off has applied is never stored", async () => {
  const { sim, start, meet, write, save } = stage({ quorum: 3 }, { saveWithin: 2 });
  const [a, ...rest] = await start("abcd");
  const [b] = rest;
  a.map.watch(({ key }) => key === "doubtful" && sim.partition(...[a, ...rest].map(({ channel }) => channel)));
  await failure(sim, a.map.set("doubtful", 1), "no-quorum");
  assert(a.map.has("doubtful"));
  for (const member of rest) await meet(member);
  sim.heal();
  sim.partition([a.channel]);
  await meet(...rest);
  assert(!b.map.has("doubtful"));
  await write(b, "x");
  await save(b);
  assertEquals([...b.map.keys()], ["x"]);
});

test("a writer that stalls in mid-write does no harm when it wakes", async () => {
  const { sim, storage, start, meet, write, save, restart } = stage({ quorum: 2 });
  const [a, b, c] = await start("abc");
  await write(a, "x");
  await save(a);
  await write(a, "y");
  storage.faults = { latency: [8000, 8000] };
  await sim.advance(600);
  sim.stall(a.channel);
  storage.faults = {};
  await meet(b, c);
  await sim.run(b.map.delete("y"));
  await write(b, "z");
  await save(b);
  await sim.advance(10_000);
  sim.resume(a.channel);
  await meet(a, b, c);
  await sim.advance(2000);
  assertEquals(await restart(a, b, c), ["xz", 3, "xyz"]);
});

test("a write that lands after the next group has started does not enter its history", async () => {
  const { sim, storage, start, crash, write, save } = stage();
  const [a] = await start("a");
  await write(a, "x");
  await save(a);
  await write(a, "y");
  storage.faults = { latency: [8000, 8000] };
  await sim.advance(600);
  crash(a);
  storage.faults = {};
  const [b] = await start("b");
  await sim.advance(10_000);
  await write(b, "z");
  await save(b);
  assertEquals([contentsOf(b), b.discards], [["xz", 2, "xz"], []]);
});

test("what a side saved before it died reaches an idle survivor at its next view", async () => {
  const { sim, start, split, write, save, crash, make, meet } = stage();
  const [a, b] = await start("ab");
  await split([a], [b]);
  await write(b, "x");
  await save(b);
  crash(b);
  sim.heal();
  const c = make("c");
  await sim.run(c.channel.connect("test"));
  await meet(a, c);
  await sim.advance(1000);
  assertEquals([a, c].map(contentsOf), Array(2).fill(["x", 1, "x"]));
});
