import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { growthOf, runChaos } from "./chaos.ts";

test("a few seconds of random faults among real processes break no guarantee", async (t) => {
  const counts = await runChaos({ seconds: 4, transport: "tcp", seed: 1, say: (line) => t.diagnostic(line) });
  assert(counts.deliveries > 0 && counts.faults > 0, JSON.stringify(counts));
});

test("a heap's growth leaves out the warm-up and passing peaks, but not a leak", () => {
  assertEquals(growthOf([1, 5, 10, 30, 10, 10, 40, 10]), 0);
  assertEquals(growthOf([1, 2, 3, 4, 5, 6, 7, 8]), 4);
});
