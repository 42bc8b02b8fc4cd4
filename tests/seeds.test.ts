import { test } from "node:test";
import { assertEquals, assertThrows } from "@std/assert";
import { ownSeeds, unreached } from "./support/seeds.ts";

test("each seed of a soak is in exactly one share", () => {
  assertEquals(["1/3", "2/3", "3/3"].map((share) => ownSeeds(3, 9, share)), [[4, 7], [5, 8], [3, 6, 9]]);
  assertEquals(ownSeeds(1, 3, "1/1"), [1, 2, 3]);
  assertThrows(() => ownSeeds(1, 3, "4/3"), Error, "4/3");
});

test("a case counts as reached in whichever share its seed is", async () => {
  const reachedBy = (seed) => Promise.resolve({ [`case ${seed}`]: 1 });
  assertEquals(await unreached(["case 1", "case 2", "case 3", "case 4"], 1, 3, reachedBy), ["case 4"]);
});
