import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { ownSeeds, unreached } from "../support/seeds.ts";
import { describeFailure } from "../testing/soak/suites.ts";
import { runSeed } from "./soak/run.ts";

const SEEDS = 42;

test(`what was saved outlives every member under the faults of ${SEEDS} seeds`, async () => {
  const runs = new Map();
  const check = async (seed: number) => {
    if (!runs.has(seed)) runs.set(seed, await runSeed(seed));
    const { violations, counts } = runs.get(seed);
    assert(violations.length === 0, describeFailure("storage", seed, violations));
    return counts;
  };
  for (const seed of ownSeeds(1, SEEDS)) await check(seed);
  const cases = [
    ...["errors", "lost", "late", "repeated", "torn"].map((fault) => `lives with storage faults: ${fault}`),
    ...["crash", "closed", "settled"].map((manner) => `stops: ${manner}`),
    ...["saves", "tokens", "writers struck in mid-write", "old copies that came back"],
    ...["starts checked to be a prefix", "lives checked for linearizability"],
  ];
  assertEquals(await unreached(cases, 1, SEEDS, check), []);
});
