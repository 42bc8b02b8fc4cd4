import { test } from "node:test";
import { assert, assertEquals, assertRejects } from "@std/assert";
import { readFileSync } from "node:fs";
import { z } from "zod";
import { MusterError } from "../../mod.ts";
import { failure, together } from "../channel/group.ts";
import { callEach, fleet, KEYS, keysAt } from "./fleet.ts";

const SOME = KEYS.slice(0, 20);
const stored = (options = {}) => ({ stored: true, ...options });

test("an idle actor is saved and put away, and one that holds nothing leaves no record", async () => {
  const { sim, members: [a], storage, seen } = await fleet("a", stored({ actors: { idle: 1000 } }));
  await callEach(sim, a, "add", 5, ["kept", "a/b%"]);
  await callEach(sim, a, "save", 5, ["cleared"]);
  await sim.run(Promise.all([a.actors.call("cleared", "clear"), a.actors.call("empty", "look")]));
  await sim.advance(1400);
  assertEquals([a.counts().actors, seen.get("kept").signal.reason.code], [0, "closed"]);
  const keys = (await sim.run(storage.list("actors/"))).map(({ key }) => key).sort();
  assertEquals(keys, ["actors/sums/states/a%2fb%25", "actors/sums/states/kept", "actors/sums/token"]);
  assertEquals(await callEach(sim, a, "add", 1, ["kept", "a/b%", "cleared"]), [6, 6, 1]);
});

test("after all have crashed a key starts from its last save, with a higher token even if it has no record", async () => {
  const { sim, members, add } = await fleet("ab", stored({ channel: { quorum: 1 }, actors: { idle: 1000 } }));
  await sim.advance(20_000);
  const [unstored] = await callEach(sim, members[0], "look", undefined, ["unstored"]);
  await sim.advance(10_000);
  await callEach(sim, members[0], "save", 5, SOME);
  await callEach(sim, members[0], "add", 1, SOME);
  const before = await callEach(sim, members[0], "look", undefined, SOME);
  for (const { channel } of members) sim.crash(channel);
  const c = await add("c");
  assert((await sim.run(c.actors.call("unstored", "look"))).token > unstored.token);
  const after = await callEach(sim, c, "look", undefined, SOME);
  assert(after.every(({ total, token }, index) => total === 5 && token > before[index].token));
});

test("storage refuses a save from a lower token, although the successor has saved nothing", async () => {
  const { sim, members: [a, b, c], seen, discards, settle } = await fleet("abc", stored());
  const [key] = keysAt(c);
  await sim.run(c.actors.call(key, "save", 5));
  const old = seen.get(key);
  sim.partition(c.channel);
  await together(sim, a.channel, b.channel);
  const { token, total } = await sim.run(a.actors.call(key, "look"));
  assert(token > old.token && total === 5);
  old.state.total = 99;
  await failure(sim, old.save(), "excluded");
  assertEquals([old.signal.reason.code, discards.map(({ keys }) => keys)], ["excluded", [[key]]]);
  sim.heal();
  await settle();
  assertEquals(await sim.run(c.actors.call(key, "add", 1)), 6);
});

test("after a merge without a quorum the winner has what the other side saved", async () => {
  const { sim, members: [a, b, c], settle } = await fleet("abc", stored());
  const [key] = keysAt(a);
  await sim.run(a.actors.call(key, "save", 5));
  sim.partition(c.channel);
  await together(sim, a.channel, b.channel);
  await together(sim, c.channel);
  assertEquals(await sim.run(c.actors.call(key, "save", 1)), 6);
  sim.heal();
  await settle();
  assertEquals(await sim.run(b.actors.call(key, "add", 1)), 7);
});

test("a stored state that fails its schema, or is damaged, fails its key and is not overwritten", async () => {
  const { sim, members: [a], add, storage } = await fleet("a", stored());
  await callEach(sim, a, "save", 7, ["refused", "damaged"]);
  await sim.run(a.channel.close());
  const damaged = await sim.run(storage.read("actors/sums/states/damaged"));
  damaged.value[40] ^= 1;
  await sim.run(storage.write("actors/sums/states/damaged", damaged.value, damaged.revision));
  const revisions = async () =>
    (await sim.run(storage.list("actors/sums/states/"))).sort((a, b) => a.key < b.key ? -1 : 1);
  const before = await revisions();
  const b = await add("b", { state: z.object({ total: z.number().max(5) }) });
  assertEquals((await failure(sim, b.actors.call("refused", "save", 1), "invalid-data")).delivered, "no");
  await failure(sim, b.actors.call("damaged", "save", 1), "storage-invalid");
  assertEquals(await revisions(), before);
  assertEquals((await failure(sim, b.actors.call("other", "save", 6), "handler-failed")).remoteCode, "invalid-data");
});

test("a clean move loses no unsaved state while the storage is down or unsure", async () => {
  const { sim, members: [a, b], storage, errors } = await fleet("ab", stored({ actors: { idle: 1000 } }));
  await callEach(sim, a, "add", 5, SOME);
  storage.down = true;
  await sim.advance(1500);
  assert(errors.length > 0 && errors.every(({ code }) => code === "storage-failed"));
  await sim.run(a.channel.close());
  storage.down = false;
  storage.faults = { errors: 0.5 };
  const add = (key) => b.actors.call(key, "add", 1).catch((error) => (assertEquals(error.delivered, "no"), add(key)));
  assertEquals(await sim.run(Promise.all(SOME.map(add))), SOME.map(() => 6));
});

test("a save that its handler does not await still comes before the answer, and fails the call", async () => {
  const { sim, members: [a], storage, seen } = await fleet("a", {
    stored: true,
    actors: { handlers: { add: (n, actor) => (seen.set("k", actor), actor.state.total += n, actor.save(), n) } },
  });
  await sim.run(a.actors.call("k", "add", 1));
  storage.full = true;
  assertEquals((await failure(sim, a.actors.call("k", "add", 1), "storage-failed")).delivered, "yes");
  await sim.run(assertRejects(() => seen.get("k").save(), MusterError, "no space"));
});

test("an alarm rings once on time, a later one replaces it, and null cancels it", async () => {
  const { sim, members: [a], rung } = await fleet("a");
  const setAt = sim.now;
  await callEach(sim, a, "alarm", 1000, ["kept", "replaced", "cancelled"]);
  await sim.run(Promise.all([a.actors.call("replaced", "alarm", 3000), a.actors.call("cancelled", "alarm", null)]));
  await sim.advance(200_000);
  assertEquals(rung.map(({ key, time }) => [key, Math.floor((time - setAt) / 100)]), [["kept", 10], ["replaced", 30]]);
  assertEquals(a.counts().actors, 0);
});

for (
  const [what, isStored] of [["a move", false], ["a move", true], ["a crash", true], ["a full stop", true]] as const
) {
  test(`an alarm rings on time after ${what}${isStored ? ", also for an actor that was put away" : ""}`, async () => {
    const { sim, members: [a, b], rung, add, storage } = await fleet("ab", {
      stored: isStored,
      actors: { idle: 1000 },
    });
    const dueAt = sim.now + 20_000;
    await callEach(sim, b, "alarm", 20_000, SOME.slice(0, 10));
    await sim.advance(2000);
    await callEach(sim, b, "alarm", dueAt - sim.now, SOME.slice(10));
    if (what === "a move") await sim.run(a.channel.close());
    else sim.crash(a.channel);
    if (what === "a full stop") {
      sim.crash(b.channel);
      await sim.advance(5000);
      await add("c");
    }
    await sim.advance(30_000);
    assertEquals(rung.map(({ key }) => key).sort(), SOME.toSorted());
    assert(
      rung.every(({ time }) => time > dueAt - 0.001 && time < dueAt + 100),
      String(rung.map(({ time }) => time - dueAt)),
    );
    assertEquals((await sim.run(storage.list("actors/"))).filter(({ key }) => !key.endsWith("token")), []);
  });
}

test("an alarm that throws, or whose member crashes in it, rings again", async () => {
  const times: number[] = [];
  const alarm = async (actor) => {
    if (times.push(sim.now) < 3) throw new Error("not yet");
    await actor.save();
    if (times.length === 3) sim.crash(a.channel);
  };
  const { sim, members: [a, b], errors } = await fleet("ab", stored({ actors: { alarm } }));
  await sim.run(b.actors.call(keysAt(a)[0], "alarm", 0));
  await sim.advance(60_000);
  assertEquals(times.length, 4);
  assertEquals([1, 2].map((index) => Math.round((times[index] - times[index - 1]) / 1000)), [1, 2]);
  assertEquals(errors.map(({ code }) => code), ["handler-failed", "handler-failed"]);
});

test("the stored form of the first release with actors still opens", async () => {
  const sample = JSON.parse(readFileSync(new URL("stored_sample.json", import.meta.url), "utf8"));
  const { sim, storage, add, rung } = await fleet("", stored());
  for (const [key, hex] of Object.entries(sample)) {
    await sim.run(storage.write(key, Uint8Array.from(hex.match(/../g), (byte) => parseInt(byte, 16)), undefined));
  }
  const a = await add("a");
  await sim.advance(70_000 - sim.now);
  assertEquals(rung.map(({ key, time }) => [key, Math.round(time / 1000)]), [["with/alarm", 60]]);
  const found = await callEach(sim, a, "look", undefined, ["saved", "with/alarm", "gone"]);
  assertEquals(found.map(({ total }) => total), [5, 7, 0]);
  assert(found.every(({ token }) => token > 10));
});

test("an alarm that sets the next and then throws rings again soon", async () => {
  let rings = 0;
  const alarm = (actor) => {
    actor.alarm(100_000);
    if (++rings === 1) throw new Error("not now");
  };
  const { sim, members: [a] } = await fleet("a", { stored: true, actors: { alarm } });
  await sim.run(a.actors.call("k", "alarm", 100));
  await sim.advance(5000);
  assertEquals(rings, 2);
});

test("a host without an alarm function says so when an alarm is due, and hands it on", async () => {
  const { sim, members: [a], add, errors, rung } = await fleet("a");
  await sim.run(a.actors.call("k", "alarm", 1000));
  const b = await add("b", { alarm: undefined });
  await sim.run(a.channel.close());
  await sim.advance(1500);
  assertEquals(errors.map(({ message }) => message.includes(`no "alarm" function`)), [true]);
  await add("c");
  await sim.run(b.channel.close());
  await sim.until(() => rung.length === 1, { limit: 100 });
});

test("a stored alarm is found although the storage is down when its key moves", async () => {
  const { sim, storage, members: [a, b], rung } = await fleet("ab", { stored: true });
  const [key] = keysAt(a);
  await sim.run(b.actors.call(key, "alarm", 1000));
  storage.down = true;
  sim.crash(a.channel);
  await sim.advance(8000);
  storage.down = false;
  await sim.until(() => rung.length === 1, { limit: 11_000 });
});

test("a save that ends after its owner's lease does not resolve", async () => {
  let outcome;
  const handlers = { add: () => 0, save: (_, actor) => actor.save().catch((error) => outcome = error).then(() => 0) };
  const { sim, storage, members: [a] } = await fleet("abc", {
    stored: true,
    channel: { quorum: 2 },
    actors: { lease: 1000, handlers },
  });
  const [key] = keysAt(a);
  await sim.run(a.actors.call(key, "add", 0));
  storage.faults = { latency: [700, 700] };
  sim.partition(a.channel);
  a.actors.call(key, "save", 0).catch(() => {});
  await sim.advance(1500);
  assertEquals([outcome?.code, outcome?.delivered], ["lease-ended", "maybe"]);
});
