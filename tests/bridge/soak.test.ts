import { test } from "node:test";
import { assert, assertEquals, assertMatch } from "@std/assert";
import { ownSeeds } from "../support/seeds.ts";
import { describeFailure } from "../testing/soak/suites.ts";
import { checkRelay } from "./soak/checker.ts";
import { runSeed } from "./soak/run.ts";

for (const first of [1, 13]) {
  test(`the relay's guarantee holds under the faults of seeds ${first} to ${first + 11}`, async () => {
    let deliveries = 0;
    const seeds = [...ownSeeds(first, first + 11)];
    for (const seed of seeds) {
      const { violations, counts } = await runSeed(seed);
      assert(violations.length === 0, describeFailure("bridge", seed, violations));
      deliveries += counts.deliveries;
    }
    // A runtime has only its share of the twelve seeds.
    assert(deliveries > 1000 * seeds.length / 12, `only ${deliveries} messages were delivered`);
  });
}

test("a seed of the relay replays its run", async () => {
  const traceOf = async () => {
    const lines = [];
    await runSeed(6, { trace: (line) => lines.push(line) });
    return lines;
  };
  assertEquals(await traceOf(), await traceOf());
});

test("the relay's checker can fail", () => {
  const check = (numbers, origin = {}, tight = false, others = numbers) => {
    const story = (name, ns) => {
      return { name, site: name.slice(0, 3), survived: true, sent: [], reported: [], got: ns.map((n) => ["lon1", n]) };
    };
    const sender = { ...story("lon1", [0, 1, 2]), sent: [undefined, undefined, undefined, "sfo"], ...origin };
    const stories = [sender, story("lon2", [0, 1]), story("nyc1", numbers), story("nyc2", others)];
    return checkRelay(stories, { split: new Set(), tight }).join("\n");
  };
  assertEquals(check([0, 1, 2]), "");
  assertMatch(check([0, 1, 1, 2]), /got lon1#1 after #1/);
  assertMatch(check([0, 2, 1]), /got lon1#1 after #2/);
  assertMatch(check([0, 1, 2, 3]), /not sent to it/);
  assertMatch(check([0, 2]), /lacks lon1#1, and nobody was told/);
  assertMatch(check([0, 2], { reported: [["sfo", 1]] }, true), /lacks lon1#1/);
  assertEquals(check([0, 2], { reported: [["nyc", 1]] }, true), "");
  assertMatch(check([0, 2], { reported: [["nyc", 1]] }), /within the limits/);
  assertMatch(check([0, 2], { reported: [["nyc", 1]] }, true, [0, 1, 2]), /different messages/);
  assertEquals(check([0, 1], { survived: false }), "");
  assertMatch(check([0], { survived: false }), /lacks lon1#1/);
});
