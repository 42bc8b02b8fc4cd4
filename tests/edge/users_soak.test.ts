import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { ownSeeds } from "../support/seeds.ts";
import { ReadingChecker } from "./reading_checker.ts";
import { runSeed } from "./users_soak.ts";

test("while gateways die and grants end, a user gets each message of its topics once, or a gap", async () => {
  for (const seed of ownSeeds(1, 24)) {
    const { violations, counts } = await runSeed(seed);
    assertEquals(violations, [], `Replay: npm run soak -- users 1 --from ${seed}`);
    assert(counts.grants > 0);
  }
});

test("the check of a user's reading can fail", () => {
  const said = (n: number, topic = "mine") => ({ stream: topic, topic, n, sentAt: n });
  const faults = (...log: (number | "gap" | "other")[]) => {
    const checker = new ReadingChecker();
    checker.ask(["mine"], []);
    checker.closedAt.set("mine", 3);
    for (const item of log) {
      item === "gap" ? checker.gap() : checker.message(item === "other" ? said(1, item) : said(item));
    }
    return checker.violations.length + checker.missing([said(3)]).length;
  };
  assertEquals([faults(1, 2, 3), faults(1, "gap", 3), faults(1, "gap")], [0, 0, 0]);
  const wrong = [faults(1, 3), faults(1, 2), faults(1, 2, 2, 3), faults(1, 2, 3, "other"), faults(1, 2, 3, 4)];
  assertEquals(wrong, [1, 1, 1, 1, 1]);
});
