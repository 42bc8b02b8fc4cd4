import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { together } from "../channel/group.ts";
import { callEach, fleet, KEYS, keysAt } from "./fleet.ts";

const channel = { timeouts: { suspect: 600 } };
const actors = { lease: 1500 };

for (const quorum of [0, "majority"] as const) {
  for (const cut of ["as the move is written", "once the giver has applied the move"]) {
    test(`a giver keeps the states if its taker is cut off ${cut} (quorum ${quorum})`, async () => {
      const { sim, members, add, seen, discards } = await fleet("aBC", { channel: { ...channel, quorum }, actors });
      const [a, rest] = [members[0], members.map(({ channel }) => channel)];
      await callEach(sim, a, "add", 5);
      let isCut = false;
      const cutOff = () => {
        if (isCut) return;
        isCut = true;
        const taker = members.at(-1)!.channel;
        if (cut.startsWith("as")) sim.partition(taker);
        else sim.block(rest, taker);
      };
      for (const { signal } of seen.values()) signal.addEventListener("abort", cutOff);
      await add("d");
      await sim.until(() => isCut);
      await together(sim, ...rest);
      await sim.advance(3000);
      assertEquals(await callEach(sim, a, "add", 1), KEYS.map(() => 6));
      assertEquals(discards, []);
    });
  }

  for (const leaves of [false, true]) {
    test(`states that a cut-off taker misses are kept or told of (quorum ${quorum}, leave ${leaves})`, async () => {
      const { sim, members, add, seen, discards } = await fleet(leaves ? "abCDe" : "abC", {
        channel: { ...channel, quorum },
        actors,
      });
      const [a, b] = members;
      await callEach(sim, a, "add", 5);
      const cutOff = () => sim.partition(members.at(-1)!.channel);
      for (const key of keysAt(a)) seen.get(key).signal.addEventListener("abort", cutOff);
      const keys = keysAt(a);
      await sim.run<unknown>(leaves ? a.channel.close() : add("d"));
      await sim.advance(5000);
      const told = new Map(discards.flatMap(({ value }) => [...value]));
      for (const [index, total] of (await callEach(sim, b, "add", 0, keys)).entries()) {
        assertEquals(told.get(keys[index]), total === 5 ? undefined : { total: 5 });
      }
    });
  }
}

test("a host that closes after its lease has ended stores no alarm that its successor would miss", async () => {
  const { sim, members: [a, b, c], seen, discards } = await fleet("abc", {
    channel: { ...channel, quorum: 2 },
    actors,
    stored: true,
  });
  const [key, other] = keysAt(c);
  await callEach(sim, c, "add", 5, [key, other]);
  const underWay = c.actors.call(key, "slow", 1000).catch(() => {});
  await sim.advance(10);
  // As its handler would.
  seen.get(key).alarm(100);
  sim.partition(c.channel);
  await together(sim, a.channel, b.channel);
  await sim.advance(3000);
  await sim.run(Promise.all([underWay, c.channel.close()]));
  assert(discards.length === 1);
  assertEquals(discards[0].value, new Map([[key, { total: 6 }]]));
  assertEquals(await callEach(sim, a, "add", 0, [key, other]), [0, 5]);
});
