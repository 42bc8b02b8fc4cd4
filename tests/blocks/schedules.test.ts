/** One fault at each message delay of a merge with a group that was founded by mistake. Nothing may be lost. */
import { test } from "node:test";
import { assertEquals } from "@std/assert";
import { Counter, ReplicatedMap } from "../../src/blocks/mod.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { join, together } from "../channel/group.ts";

function member(sim) {
  const channel = sim.channel();
  const discards = [];
  channel.watch("discarded", (discard) => discards.push(discard));
  return { channel, map: new ReplicatedMap(channel, "m"), counter: new Counter(channel, "c"), discards };
}

/** Each strikes, and gives the members that go on. */
const FAULTS = {
  async "the loser closes"(sim, winner, loser) {
    await sim.run(loser.channel.close());
    return [winner];
  },
  async "the winner closes"(sim, winner, loser) {
    await sim.run(winner.channel.close());
    return [loser];
  },
  async "both disconnect, and the loser is back first"(sim, winner, loser) {
    await sim.run(Promise.all([winner.channel.disconnect(), loser.channel.disconnect()]));
    await join(sim, loser.channel, winner.channel);
    return [winner, loser];
  },
  async "they are split again"(sim, winner, loser) {
    sim.partition(winner.channel);
    await sim.advance(6000);
    sim.heal();
    return [winner, loser];
  },
};

for (const [what, strike] of Object.entries(FAULTS)) {
  test(`both groups' writes count once if, at any step of their merge, ${what}`, async () => {
    for (let delayMs = 0.5; delayMs < 5; delayMs++) {
      const sim = new Simulator({ network: { delay: 1, jitter: 0 } });
      const [winner, loser] = [member(sim), member(sim)];
      sim.partition(winner.channel);
      await join(sim, winner.channel, loser.channel);
      await sim.run(Promise.all([loser.map.set("a", 1), loser.counter.add()]));
      for (const key of "bc") await sim.run(Promise.all([winner.map.set(key, 1), winner.counter.add(10)]));
      sim.heal();
      const before = [winner, loser].map(({ channel }) => [channel, channel.stats().views]);
      await sim.until(() => before.every(([channel, views]) => channel.stats().views > views));
      await sim.advance(delayMs);
      const left = await strike(sim, winner, loser);
      await together(sim, ...left.map(({ channel }) => channel));
      await sim.advance(100);
      for (const { map, counter, discards } of left) {
        assertEquals([[...map.keys()].sort(), counter.value, discards], [["a", "b", "c"], 21, []], `at ${delayMs} ms`);
      }
    }
  });
}
