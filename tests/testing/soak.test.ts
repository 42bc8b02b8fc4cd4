import { test } from "node:test";
import { assert, assertEquals, assertNotEquals } from "@std/assert";
import { runSeed } from "./soak/run.ts";
import { describeFailure } from "./soak/suites.ts";

const SEEDS = 200;
const SEEDS_PER_TEST = 20;

for (let first = 1; first <= SEEDS; first += SEEDS_PER_TEST) {
  const last = first + SEEDS_PER_TEST - 1;
  test(`every guarantee holds under the faults of seeds ${first} to ${last}`, async () => {
    let deliveries = 0;
    for (let seed = first; seed <= last; seed++) {
      const { counts, violations } = await runSeed(seed);
      assert(violations.length === 0, describeFailure("group", seed, violations));
      deliveries += counts.deliveries ?? 0;
    }
    assert(deliveries > 1000, `only ${deliveries} messages were delivered`);
  });
}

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
