/** Copies end equal although a state's `get`, `set` or `merge` fails, is slow, or differs between members. */
import { test } from "node:test";
import { assertEquals } from "@std/assert";
import { Simulator } from "../../src/testing/mod.ts";
import { add, adder, channelsOf, split, totalsAfterHealing, unite } from "./adders.ts";
import { join } from "./group.ts";

const greatest = (sides) => Math.max(...sides);

/** An adder whose `get`, `set` and `merge` can each be made to do something first, once. */
function hooked(sim, name, options = {}, merge = undefined) {
  const once = {};
  const run = (step) => {
    const hook = once[step];
    delete once[step];
    return hook?.();
  };
  const member = adder(sim, name, options, {
    get: () => (run("get"), member.total),
    set: async (value) => void (await run("set"), member.total = value),
    merge: merge && ((sides) => (run("merge"), merge(sides))),
  });
  return Object.assign(member, { once });
}

async function form(sim, ...members) {
  await join(sim, ...channelsOf(members));
  await unite(sim, ...members);
  return members;
}

for (const step of ["get", "set", "merge"]) {
  for (const who of ["winner", "loser"]) {
    test(`copies are merged although the ${who}'s ${step} throws once`, async () => {
      const sim = new Simulator();
      const [a, b] = await form(sim, hooked(sim, "a", {}, greatest), hooked(sim, "b", {}, greatest));
      await split(sim, [a], [b]);
      await add(sim, a, 1);
      await add(sim, b, 2);
      (who === "winner" ? a : b).once[step] = () => {
        throw new Error("The disk is full");
      };
      await totalsAfterHealing(sim, a, b);
      await sim.advance(2000);
      await add(sim, a, 10);
      assertEquals([a.total, b.total], [12, 12]);
    });
  }
}

test("copies are merged although merge throws once at every member", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, hooked(sim, "a", {}, greatest), hooked(sim, "b", {}, greatest));
  await split(sim, [a], [b]);
  await add(sim, a, 1);
  await add(sim, b, 2);
  a.once.merge = b.once.merge = () => {
    throw new Error("The database is down");
  };
  assertEquals(await totalsAfterHealing(sim, a, b), [1, 2]);
  await sim.advance(2000);
  assertEquals([a.total, b.total], [2, 2]);
});

test("a member whose set threw once can write under a quorum again", async () => {
  const sim = new Simulator();
  const [a, b, c] = await form(sim, ...[..."abc"].map((name) => hooked(sim, name, { quorum: 2 })));
  await split(sim, [a, b], [c]);
  await add(sim, a, 1);
  c.once.set = () => Promise.reject(new Error("The disk is full"));
  assertEquals(await totalsAfterHealing(sim, a, b, c), [1, 1, 0]);
  await sim.advance(2000);
  await sim.run(c.channel.send("add", 10, { delivery: "total", ack: "handled", until: "quorum" }));
  assertEquals(c.total, 11);
});

for (const having of ["a", "c", "bc"]) {
  test(`a merge function that only ${[...having].join(" and ")} can run decides for all`, async () => {
    const sim = new Simulator();
    const members = [..."abc"].map((name) => hooked(sim, name, {}, having.includes(name) ? greatest : undefined));
    const [a, b, c] = await form(sim, ...members);
    const discards = [];
    for (const { channel } of members) channel.watch("discarded", (discard) => discards.push(discard));
    await split(sim, [a, b], [c]);
    await add(sim, a, 1);
    await add(sim, c, 2);
    await totalsAfterHealing(sim, a, b, c);
    await sim.advance(100);
    assertEquals([a.total, b.total, c.total, discards], [2, 2, 2, []]);
  });
}

for (const reconnects of [true, false]) {
  test(`a set that outlasts ${reconnects ? "its connection" : `"timeouts.state"`} undoes no later update`, async () => {
    const sim = new Simulator();
    const options = { timeouts: { state: reconnects ? 10_000 : 1000 } };
    const [a, b] = await form(sim, hooked(sim, "a", options), hooked(sim, "b", options));
    await split(sim, [a], [b]);
    await add(sim, a, 1);
    b.once.set = () => sim.sleep(5000);
    sim.heal();
    await sim.until(() => !b.once.set);
    if (reconnects) await sim.run(b.channel.disconnect());
    await add(sim, a, 10);
    if (reconnects) await join(sim, b.channel);
    await sim.advance(7000);
    assertEquals([a.total, b.total], [11, 11]);
  });
}
