import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { ownSeeds } from "../support/seeds.ts";
import { runSeed, violationsOf } from "./soak.ts";

test("through crashes and partitions a subscriber gets each message once and in order, or a gap", async () => {
  for (const seed of ownSeeds(1, 6)) {
    const { violations, counts } = await runSeed(seed);
    assertEquals(violations, [], `Replay: npm run soak -- edge 1 --from ${seed}`);
    assert(counts.messages > 0 && counts.reconnects > 0);
  }
});

test("the check of a subscriber's log can fail", () => {
  const faults = (...log: string[]) => violationsOf(log, new Map([["a", 3]])).length;
  assertEquals([faults("a:1", "a:2", "a:3"), faults("a:1", "gap", "a:3"), faults("a:1", "gap")], [0, 0, 0]);
  assertEquals([faults("a:1", "a:3"), faults("a:1", "a:2"), faults("a:1", "a:2", "gap", "a:2", "a:3")], [1, 1, 1]);
});
