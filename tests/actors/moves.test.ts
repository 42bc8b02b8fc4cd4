import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { failure } from "../channel/group.ts";
import { callEach, fleet, KEYS, keysAt } from "./fleet.ts";

const all = (value: unknown) => KEYS.map(() => value);

for (const quorum of [0, "majority"] as const) {
  test(`a join and a leave move only their share, with its states (quorum ${quorum})`, async () => {
    const { sim, members: [a, b, c], add, settle, errors, discards, seen } = await fleet("abc", {
      channel: { quorum },
    });
    await callEach(sim, a, "add", 5);
    const before = await callEach(sim, b, "look");
    const signals = KEYS.map((key) => seen.get(key).signal);
    await add("d");
    await settle();
    const joined = await callEach(sim, c, "look");
    assertEquals(joined.map(({ total }) => total), all(5));
    assert(joined.every(({ at, token }, i) => at === "d" ? token > before[i].token : at === before[i].at));
    assertEquals(signals.map(({ aborted }) => aborted), joined.map(({ at }) => at === "d"));
    await sim.run(a.channel.close(), { limit: 200 });
    const left = await callEach(sim, c, "look");
    assertEquals(left.map(({ total }) => total), all(5));
    assert(left.every(({ at }, i) => joined[i].at === "a" ? at !== "a" : at === joined[i].at));
    assertEquals([errors, discards], [[], []]);
  });

  test(`no call fails, repeats or overtakes while every host is replaced (quorum ${quorum})`, async () => {
    const { sim, members, add, errors, discards } = await fleet("abX", { channel: { quorum } });
    let running = true;
    const load = Promise.all(
      KEYS.slice(0, 24).map(async (key, index) => {
        for (let count = 0; running; count += 3) {
          const call = () =>
            members[2].actors.call(key, ...(index % 2 ? ["slow", index / 3] : ["add", 1]) as ["add", 1]);
          assertEquals(
            await Promise.all([call(), sim.sleep(0.3).then(call), sim.sleep(0.6).then(call)]),
            [1, 2, 3].map((n) => count + n),
          );
        }
      }),
    );
    load.catch(() => {});
    for (const [index, name] of ["c", "d"].entries()) {
      await add(name);
      await sim.run(members[index].channel.close(), { limit: 1000 });
    }
    running = false;
    await sim.run(load);
    assertEquals([errors, discards], [[], []]);
  });
}

test("calls that are not awaited keep their order through a move, and the token rises", async () => {
  const { sim, members: [a, b, caller] } = await fleet("abX");
  const keys = keysAt(b).slice(0, 2);
  const before = await callEach(sim, caller, "look", undefined, keys);
  sim.configure({ jitter: 3 });
  const answers = keys.map(() => [] as Promise<number>[]);
  for (b.channel.close(); b.channel.status !== "closed"; await sim.advance(0.2)) {
    keys.forEach((key, index) => answers[index].push(caller.actors.call(key, "add", 1)));
  }
  for (const list of answers) assertEquals(await sim.run(Promise.all(list)), list.map((_, index) => index + 1));
  const after = await callEach(sim, a, "look", undefined, keys);
  assert(after.every(({ token }, index) => token > before[index].token));
});

test("a call for the new owner waits for an earlier one that is still on its way to the old", async () => {
  const { sim, members: [, b, caller] } = await fleet("abX");
  const [key] = keysAt(b);
  sim.block(caller.channel, b.channel);
  const first = caller.actors.call(key, "add", 1);
  const closed = b.channel.close();
  await sim.until(() => caller.actors.ownerOf(key)?.name === "a", { limit: 1000 });
  const second = caller.actors.call(key, "add", 1);
  await sim.advance(20);
  sim.heal();
  assertEquals(await sim.run(Promise.all([first, second, closed])), [1, 2, undefined]);
});

test("the last host waits for a newcomer that has only just connected", async () => {
  const { sim, members: [a], add, storage } = await fleet("a", { stored: true });
  await callEach(sim, a, "add", 5);
  storage.faults = { latency: [200, 200] };
  const b = await add("b");
  await sim.run(a.channel.close());
  assertEquals(b.counts().actors, KEYS.length);
});

test("a handler that hangs keeps its own key at a join, and holds up no other", async () => {
  const { sim, members: [a], add, settle } = await fleet("a");
  const hung = KEYS.slice(0, 100);
  await callEach(sim, a, "add", 1);
  for (const key of hung) a.actors.call(key, "hang", 1).catch(() => {});
  await sim.advance(10);
  const b = await add("b");
  const startedAt = sim.now;
  await settle();
  assertEquals(await callEach(sim, b, "add", 1, KEYS.slice(100)), all(2).slice(100));
  assert(sim.now - startedAt < 500);
  assert(keysAt(b).length > 50);
  assertEquals(hung.filter((key) => keysAt(b).includes(key)), []);
});

test("a leave waits half its time for a handler that hangs, and then hands its state over", async () => {
  const { sim, members: [a, b], seen, errors } = await fleet("ab");
  const [key, other] = keysAt(a);
  const hung = b.actors.call(key, "hang", 7);
  const queued = b.actors.call(key, "add", 1);
  await sim.advance(10);
  const zombie = seen.get(key);
  const closed = a.channel.close();
  assertEquals(
    await sim.run(sim.sleep(100).then(() => b.actors.call(other, "look")), { limit: 150 }).then(({ at }) => at),
    "b",
  );
  assertEquals(zombie.signal.aborted, false);
  assertEquals((await failure(sim, hung, "closed")).delivered, "maybe");
  assert(zombie.signal.aborted);
  zombie.state.total = -1;
  assertEquals(await sim.run(queued), 8);
  await sim.run(closed, { limit: 100 });
  assertEquals(errors, []);
});

for (const victim of ["giver", "taker"]) {
  test(`a crash of the ${victim} at any moment of a handover leaves one owner, and the other's states`, async () => {
    for (let delay = 0; delay < 8; delay += 1.3) {
      const { sim, members: [a, b, c], add, settle } = await fleet("abc", {
        channel: { quorum: 2 },
        actors: { lease: 2000 },
      });
      const keys = KEYS.slice(0, 40);
      await callEach(sim, c, "add", 5, keys);
      const before = keys.map((key) => c.actors.ownerOf(key)!.name);
      const d = await add("d");
      await sim.advance(delay);
      const dead = victim === "giver" ? a : d;
      sim.crash(dead.channel);
      await settle();
      const totals = await callEach(sim, b, "add", 1, keys);
      assert(totals.every((total) => total === 6 || total === 1));
      if (victim === "giver") assert(totals.every((total, i) => total === 6 || before[i] === "a"));
      else if (delay === 0) assertEquals(new Set(totals), new Set([6]));
    }
  });
}

test("a leave just after another host's crash does not wait for that one's lease", async () => {
  const { sim, members: [a, b, c], errors } = await fleet("abcd", { channel: { quorum: "majority" } });
  const keys = keysAt(b);
  await callEach(sim, a, "add", 5, keys);
  sim.crash(c.channel);
  await sim.until(() => b.channel.view.members.length === 3);
  await sim.run(b.channel.close(), { limit: 1000 });
  assertEquals(await callEach(sim, a, "add", 1, keys), keys.map(() => 6));
  assertEquals(errors, []);
});

test("hosts that all close at once do so promptly, and store every state", async () => {
  for (const quorum of [0, 2, "majority"] as const) {
    for (const gap of [0, 1, 2, 4]) {
      const { sim, members, add, settle, errors } = await fleet("abc", { stored: true, channel: { quorum } });
      const keys = KEYS.slice(0, 30);
      await callEach(sim, members[0], "add", 5, keys);
      await sim.run(Promise.all(members.map(({ channel }, i) => sim.sleep(i * gap).then(() => channel.close()))), {
        limit: 1000,
      });
      assertEquals(members.map(({ host }) => host.handles), [0, 0, 0]);
      const [d] = [await add("d"), await add("e")];
      await settle();
      assertEquals(await callEach(sim, d, "add", 1, keys), keys.map(() => 6));
      assertEquals(errors, []);
    }
  }
});

test("actors that are closed hand over, and can be made again", async () => {
  const { sim, members: [a, b], settle } = await fleet("ab");
  await callEach(sim, a, "add", 5);
  await sim.run(a.actors.close());
  await failure(sim, a.actors.call("k", "add", 1), "closed");
  assertEquals(b.counts().actors, KEYS.length);
  a.actors = a.build();
  assertEquals(await callEach(sim, a, "add", 1), all(6));
  await settle();
  assertEquals(await callEach(sim, a, "add", 1), all(7));
});

test("a channel that connects again hosts again", async () => {
  const { sim, members: [a, b], settle, discards } = await fleet("ab");
  await callEach(sim, a, "add", 5);
  await sim.run(a.channel.disconnect());
  await failure(sim, a.actors.call("k", "add", 1), "not-connected");
  await callEach(sim, b, "add", 1);
  await sim.run(a.channel.connect("test"));
  await settle();
  assertEquals(await callEach(sim, a, "add", 1), all(7));
  assertEquals(discards, []);
});
