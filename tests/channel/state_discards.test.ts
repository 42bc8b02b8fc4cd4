/** How a member learns that its copy has been replaced. */
import { test } from "node:test";
import { assert, assertEquals, assertMatch } from "@std/assert";
import { Buffer } from "node:buffer";
import { ReplicatedMap } from "../../src/blocks/mod.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { valueOf, watch } from "../admin/watched.ts";
import { stage } from "../blocks/stage.ts";
import { add, adder, adders, split, totalsAfterHealing, unite } from "./adders.ts";
import { join } from "./group.ts";

function discardsOf({ channel }) {
  const discards = [];
  channel.watch("discarded", (discard) => discards.push(discard));
  return discards;
}

test("each member of the losing side is told what its state held, and how many updates are gone", async () => {
  const sim = new Simulator();
  const members = await adders(sim, "abcde");
  const told = members.map(discardsOf);
  await add(sim, members[0], 1);
  await split(sim, members.slice(0, 3), members.slice(3));
  await add(sim, members[0], 10);
  for (const n of [100, 200]) await add(sim, members[4], n);
  assertEquals(await totalsAfterHealing(sim, ...members), [11, 11, 11, 11, 11]);
  const discard = { state: "total", block: undefined, scope: "", updates: 2, keys: [], value: 301 };
  assertEquals(told, [[], [], [], [discard], [discard]]);
});

test("a lone member that wrote beats a larger side that did not, and nothing is discarded", async () => {
  const sim = new Simulator();
  const [a, b, c] = await adders(sim, "abc");
  const told = [a, b, c].map(discardsOf);
  await add(sim, a, 1);
  await split(sim, [a, b], [c]);
  await add(sim, c, 10);
  assertEquals([await totalsAfterHealing(sim, a, b, c), told], [[11, 11, 11], [[], [], []]]);
});

test("a state with a merge function discards nothing", async () => {
  const sim = new Simulator();
  const [a, b] = await adders(sim, "ab", {}, { merge: (sides) => Math.max(...sides) });
  const told = [a, b].map(discardsOf);
  await split(sim, [a], [b]);
  await add(sim, a, 1);
  await add(sim, b, 2);
  assertEquals([await totalsAfterHealing(sim, a, b), told], [[2, 2], [[], []]]);
});

test("a state of a group that was founded by mistake loses to more updates, however many members hold it", async () => {
  const sim = new Simulator();
  const [old] = await adders(sim, "o");
  for (const n of [1, 2]) await add(sim, old, n);
  const mistaken = [..."xyz"].map((name) => adder(sim, name));
  const told = [old, mistaken[0]].map(discardsOf);
  sim.partition(old.channel);
  await join(sim, ...mistaken.map(({ channel }) => channel));
  await unite(sim, ...mistaken);
  await add(sim, mistaken[0], 100);
  assertEquals(await totalsAfterHealing(sim, old, ...mistaken), [3, 3, 3, 3]);
  assertEquals(told.map((discards) => discards.map(({ value }) => value)), [[], [100]]);
});

test("a discard reaches the scope, the iterator, the log and the status, the last two without keys or values", async () => {
  const { sim, channels, blocks, add, isolate, heal } = await stage("ab", (channel) => {
    const shop = channel.scope("shop");
    return { shop, carts: new ReplicatedMap(shop, "carts") };
  });
  const warnings = [];
  const loser = await add("c", { logger: { warn: (line) => warnings.push(line) } });
  const [inScope, page] = [discardsOf({ channel: loser.shop }), watch(channels[2])];
  const iterated = (async () => {
    for await (const event of channels[2].events()) if (event.kind === "discarded") return event;
  })();
  await isolate(channels[2]);
  await sim.run(Promise.all([blocks[0].carts.set("kept", 1), loser.carts.set("private key", "private value")]));
  await heal();

  const what = { state: "carts", block: "map", scope: "shop", updates: 1 };
  const discard = { ...what, keys: ["private key"], value: new Map([["private key", "private value"]]) };
  assertEquals([inScope, await sim.run(iterated)], [[discard], { kind: "discarded", ...discard }]);
  assertEquals(warnings.filter((line) => /dropped.* 1 key.*map "carts".*scope "shop"/.test(line)).length, 1);
  const status = await page.status();
  assertEquals(status.discards.map(({ time: _, ...rest }) => rest), [{ ...what, keyCount: 1 }]);
  assert((await page.problems()).includes("discarded"));
  assertEquals(valueOf(await page.metrics(), "discards_total"), 1);
  assert(!JSON.stringify([warnings, status]).includes("private"));
});

for (const [who, rank] of [["the oldest", 0], ["the youngest", 2]] as const) {
  test(`a copy that differs at ${who} member raises state-diverged at the next cut, and is replaced`, async () => {
    const build = (channel) => new ReplicatedMap(channel, "prices");
    const { sim, channels, blocks, errors, add, settle } = await stage("abc", build);
    const page = watch(channels[rank]);
    // A bit that flips on the way to one member stands in for a bug.
    const mend = sim.filter(({ to, bytes }) => {
      const copy = Buffer.from(bytes);
      const at = copy.indexOf("1 euro");
      if (at < 0 || to.host !== sim.hostOf(channels[rank]).ip) return;
      copy.write("3", at);
      return { bytes: new Uint8Array(copy) };
    });
    await sim.run(blocks[1].set("tea", "1 euro"));
    await settle();
    mend();
    assertEquals([blocks[rank].get("tea"), errors], ["3 euro", []]);

    await add("d");
    await settle();
    assertEquals(blocks.map((map) => map.get("tea")), blocks.map(() => "1 euro"));
    assertEquals(errors.map(({ code }) => code), ["state-diverged"]);
    assertMatch(errors[0].message, /the map "prices"/);
    assert((await page.problems()).includes("state-diverged"));
  });
}

test("a loser that settled a merge alone, and took only what the winner has, is told of nothing", async () => {
  const sim = new Simulator({ network: { delay: 1, jitter: 0 } });
  const [a, b, c] = await adders(sim, "abc");
  const discards = discardsOf(c);
  await split(sim, [a, b], [c]);
  await add(sim, a, 1);
  sim.heal();
  const { views } = c.channel.stats();
  await sim.until(() => c.channel.stats().views > views);
  b.channel.send("add", 10);
  // It gets their reports, but they never get its.
  await sim.advance(1.5);
  sim.block(c.channel, [a.channel, b.channel]);
  await sim.advance(20_000);
  assertEquals(c.total, 10);
  assertEquals([await totalsAfterHealing(sim, a, b, c), discards], [[11, 11, 11], []]);
});
