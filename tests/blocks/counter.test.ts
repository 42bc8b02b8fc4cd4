import { test } from "node:test";
import { assertEquals, assertRejects } from "@std/assert";
import { Counter } from "../../src/blocks/mod.ts";
import { failure } from "../channel/group.ts";
import { stage } from "./stage.ts";

const counter = (channel) => new Counter(channel, "c");

for (const transport of ["tcp", "udp"] as const) {
  test(`${transport}: increments that race a joiner's snapshot count once, and each gets its own value`, async () => {
    const { sim, blocks, add, settle } = await stage("ab", counter, { transport });
    const values = [];
    const adding = Promise.all(blocks.map(async (it) => {
      while (blocks.length < 4 || values.length < 200) values.push(await it.add());
    }));
    await add("c");
    await add("d");
    await sim.run(adding);
    await settle();
    assertEquals(values.sort((a, b) => a - b), values.map((_, index) => index + 1));
    assertEquals(blocks.map(({ value }) => value), blocks.map(() => values.length));
  });
}

test("with a quorum an add fails in the minority, which then takes the majority's value", async () => {
  const { sim, channels, blocks: [a, b], isolate, heal } = await stage("abc", counter, { quorum: 2 });
  await isolate(channels[0]);
  await failure(sim, a.add(), "no-quorum");
  assertEquals(await sim.run(b.add(-5)), -5);
  await heal();
  assertEquals(a.value, -5);
});

test("a counter refuses what is no whole number, and a sum that it could not hold exactly", async () => {
  const { sim, blocks: [a] } = await stage("a", counter);
  await assertRejects(() => a.add("1"), TypeError);
  for (const amount of [0.5, NaN, Infinity]) await assertRejects(() => a.add(amount), RangeError);
  await sim.run(a.add(Number.MAX_SAFE_INTEGER));
  await assertRejects(() => sim.run(a.add()), RangeError);
  assertEquals(a.value, Number.MAX_SAFE_INTEGER);
});
