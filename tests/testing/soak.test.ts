import { test } from "node:test";
import { assert, assertEquals, assertNotEquals } from "@std/assert";
import { ownSeeds, unreached } from "../support/seeds.ts";
import { STEPS } from "./soak/faults.ts";
import { FAULT_KINDS } from "./soak/plan.ts";
import { runSeed } from "./soak/run.ts";
import { describeFailure } from "./soak/suites.ts";

const SEEDS = 200;
const SEEDS_PER_TEST = 20;
const HARD_CASES = [
  ...FAULT_KINDS.map((kind) => `faults: ${kind}`),
  ...STEPS.map((step) => `faults at a step: ${step}`),
  ...[2, 3, 4, 5, 6, 7, 8, 9].map((size) => `runs of ${size} members`),
  "runs over tcp",
  "runs over udp",
  "runs with links that stay broken",
  "views after a merge",
  "views without a quorum",
  "durable sends",
  "deliveries",
];

const countsBySeed = new Map();

/** Runs a seed, once, and gives its counts. */
async function check(seed) {
  if (countsBySeed.has(seed)) return countsBySeed.get(seed);
  const { counts, violations } = await runSeed(seed);
  assert(violations.length === 0, describeFailure("group", seed, violations));
  countsBySeed.set(seed, counts);
  return counts;
}

for (let first = 1; first <= SEEDS; first += SEEDS_PER_TEST) {
  const last = first + SEEDS_PER_TEST - 1;
  test(`every guarantee holds under the faults of seeds ${first} to ${last}`, async () => {
    for (const seed of ownSeeds(first, last)) await check(seed);
  });
}

test("those seeds reach every hard case", async () => {
  assertEquals(await unreached(HARD_CASES, 1, SEEDS, check), []);
});

test("a seed replays its run frame for frame, and another seed does not", async () => {
  const traceOf = async (seed) => {
    const lines = [];
    await runSeed(seed, { trace: (line) => lines.push(line), frames: true });
    return lines;
  };
  const traces = [];
  for (const seed of [1, 2, 3]) traces.push(await traceOf(seed));
  // At the same time, so that the real event loop interleaves them in a way that it did not before.
  assertEquals(await Promise.all([1, 2, 3].map(traceOf)), traces);
  assertNotEquals(traces[0], traces[1]);
});
