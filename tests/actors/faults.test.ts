import { test } from "node:test";
import { assert, assertEquals, assertMatch } from "@std/assert";
import { Actors } from "../../src/actors/mod.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { failure, form, together } from "../channel/group.ts";
import { callEach, fleet, KEYS, keysAt } from "./fleet.ts";

const LEASE = 10_000;

for (const fault of ["crash", "powerOff"] as const) {
  test(`after a ${fault} only the dead member's keys move, and answer within one lease`, async () => {
    const { sim, members: [a, b, c], discards } = await fleet("abc", { channel: { quorum: "majority" } });
    await callEach(sim, a, "add", 5);
    const before = await callEach(sim, a, "look");
    const underWay = a.actors.call(keysAt(b)[0], "slow", 1000);
    await sim.advance(10);
    sim[fault](b.channel);
    const crashedAt = sim.now;
    assertEquals((await failure(sim, underWay, "member-left")).delivered, "maybe");
    await together(sim, a.channel, c.channel);
    const after = await callEach(sim, c, "look");
    assert(sim.now - crashedAt < LEASE, `${sim.now - crashedAt} ms`);
    for (const [index, old] of before.entries()) {
      if (old.at !== "b") assertEquals(after[index], old);
      else assert(after[index].total === 0 && after[index].token > old.token);
    }
    assertEquals(discards, []);
  });
}

test("an owner that is cut off stops before its successor starts, even if it does not notice the cut", async () => {
  const { sim, members: [a, b, c], seen, discards, settle } = await fleet("abc", {
    channel: { quorum: 2, timeouts: { suspect: 2000 } },
    actors: { lease: 1000 },
  });
  const [key, idle] = keysAt(c);
  await sim.run(c.actors.call(idle, "add", 5));
  const underWay = c.actors.call(key, "slow", 1500);
  await sim.advance(10);
  const signals = [key, idle].map((key) => seen.get(key).signal);
  sim.partition(c.channel);
  assertEquals((await failure(sim, underWay, "lease-ended")).delivered, "maybe");
  assertEquals(signals.map(({ reason }) => reason.code), ["lease-ended", "lease-ended"]);
  assertEquals(c.channel.view.members.length, 3);
  await failure(sim, c.actors.call(idle, "add", 1, { timeout: 200 }), "timeout");
  await together(sim, a.channel, b.channel);
  assertEquals(await sim.run(a.actors.call(idle, "add", 1)), 1);
  await together(sim, c.channel);
  await failure(sim, c.actors.call(idle, "add", 1), "no-quorum");
  sim.heal();
  await settle();
  assertEquals(await sim.run(c.actors.call(idle, "add", 1)), 2);
  assertEquals(discards.map(({ at, value }) => [at, value.get(idle)]), [["c", { total: 5 }]]);
});

test("a successor waits out the lease of an owner that has been excluded", async () => {
  const { sim, members: [a, b, c], seen } = await fleet("abc", { channel: { quorum: 2, timeouts: { suspect: 500 } } });
  const [key] = keysAt(c);
  await sim.run(a.actors.call(key, "add", 1));
  const old = seen.get(key);
  sim.stall(c.channel);
  const stalledAt = sim.now;
  await together(sim, a.channel, b.channel);
  await sim.run(a.actors.call(key, "add", 1));
  assert(seen.get(key) !== old && sim.now - stalledAt > 0.7 * LEASE, `${sim.now - stalledAt} ms`);
});

test("an owner that stalls past its lease in a handler does not answer", async () => {
  const { sim, members: [a, b, c] } = await fleet("abc", { channel: { quorum: 2 } });
  const [key] = keysAt(c);
  const underWay = c.actors.call(key, "slow", 100);
  await sim.advance(10);
  sim.stall(c.channel);
  await together(sim, a.channel, b.channel);
  assertEquals(await sim.run(a.actors.call(key, "add", 1)), 1);
  sim.resume(c.channel);
  await failure(sim, underWay, "lease-ended");
});

test("a group that loses its quorum for longer than a lease keeps its states", async () => {
  const { sim, members, settle, discards } = await fleet("abc", { channel: { quorum: 2 } });
  await callEach(sim, members[0], "add", 5);
  sim.partition(...members.map(({ channel }) => channel));
  await sim.advance(3 * LEASE);
  sim.heal();
  await settle();
  assertEquals(await callEach(sim, members[0], "add", 1), KEYS.map(() => 6));
  assertEquals(discards, []);
});

test("without a quorum a merge leaves one owner, tells what it drops, and keeps what one side alone used", async () => {
  const { sim, members: [a, b, c], settle, discards } = await fleet("abc");
  const [shared, alone] = keysAt(c);
  await callEach(sim, a, "add", 5, [shared, alone]);
  sim.partition(c.channel);
  await together(sim, a.channel, b.channel);
  await together(sim, c.channel);
  assertEquals(await callEach(sim, c, "add", 1, [shared, alone]), [6, 6]);
  assertEquals(await sim.run(a.actors.call(shared, "add", 1)), 1);
  await sim.advance(100);
  sim.heal();
  await settle();
  for (const member of [a, b, c]) assertEquals(await callEach(sim, member, "add", 0, [shared, alone]), [1, 6]);
  assertEquals(discards, [{ at: "c", keys: [shared], value: new Map([[shared, { total: 6 }]]) }]);
});

test("a member that stalls without a quorum keeps the actors that nobody called meanwhile", async () => {
  const { sim, members: [a, b, c], settle, discards } = await fleet("abc");
  await callEach(sim, a, "add", 5);
  await sim.advance(10);
  sim.stall(c.channel);
  await together(sim, a.channel, b.channel);
  await sim.advance(100);
  sim.resume(c.channel);
  await settle();
  assertEquals(await callEach(sim, b, "add", 1), KEYS.map(() => 6));
  assertEquals(discards, []);
});

test("a host whose scope is closed under it loses its keys to the others", async () => {
  const sim = new Simulator();
  const channels = await form(sim, "ab");
  const scopes = channels.map((channel) => channel.scope("outer"));
  const [actors] = scopes.map((scope) => new Actors(scope, "x", { handlers: { who: () => scope.self.name } }));
  await sim.advance(200);
  const key = KEYS.find((key) => actors.ownerOf(key)!.name === "b")!;
  scopes[1].close();
  assertEquals(await sim.run(actors.call(key, "who", null), { limit: 1000 }), "a");
});

test("a host names the members that keep it from a quorum", async () => {
  const sim = new Simulator();
  const [a] = await form(sim, "abc", { quorum: 2 });
  const errors: string[] = [];
  a.watch("error", ({ message }) => errors.push(message));
  new Actors(a, "x", { handlers: {}, lease: 1000 });
  await sim.advance(5000);
  assertEquals(errors.length, 1);
  assertMatch(errors[0], /make the Actors at b, c too/);
});
