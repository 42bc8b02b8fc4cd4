import { test } from "node:test";
import { assert } from "@std/assert";
import { ownSeeds } from "../support/seeds.ts";
import { runSeed } from "./soak/crowd.ts";
import { describeFailure } from "./soak/suites.ts";

test("every guarantee holds under faults in views where each member watches only a few", async () => {
  for (const seed of ownSeeds(1, 24)) {
    const { violations } = await runSeed(seed);
    assert(violations.length === 0, describeFailure("crowd", seed, violations));
  }
});
