import { test } from "node:test";
import { assert, assertEquals, assertMatch } from "@std/assert";
import { ownSeeds } from "../support/seeds.ts";
import { describeFailure } from "../testing/soak/suites.ts";
import { checkTopics } from "./soak/checker.ts";
import { runSeed } from "./soak/run.ts";

test("topics keep their guarantee under the faults of the first seeds", async () => {
  let owed = 0;
  for (const seed of ownSeeds(1, 36)) {
    const { violations, counts } = await runSeed(seed);
    assert(violations.length === 0, describeFailure("topics", seed, violations));
    owed += counts["deliveries owed within a group"];
  }
  assert(owed > 100, `only ${owed} deliveries were owed`);
});

test("the checker of topics can fail", () => {
  const check = (numbers, { subscription = {}, receiver = {}, message = {} } = {}) => {
    const life = (id) => ({
      id,
      name: id,
      site: "",
      bornAt: 0,
      subscriptions: [],
      got: [],
      losses: [],
      survived: true,
    });
    const from = life("a");
    const facts = { from, scope: "", topic: "room/1", total: false, crosses: true, view: ["a", "b"], ...message };
    const sends = [10, 11, 12].map((at) => ({ ...facts, at }));
    const got = numbers.map((n, i) => ({ sent: sends[n], at: 20 + i, ms: 0, scope: "", topic: "room/1" }));
    const subscriptions = [{ scope: "", key: "room/*", madeAt: 1, resolvedAt: 2, endedAt: Infinity, ...subscription }];
    return checkTopics([from, { ...life("b"), got, subscriptions, ...receiver }], sends, new Set()).violations.join();
  };
  assertEquals(check([0, 1, 2]), "");
  assertMatch(check([0, 1, 1, 2]), /a repeat: #1/);
  assertMatch(check([0, 2, 1]), /out of order: #1/);
  assertMatch(check([0, 1]), /missed: #2/);
  assertMatch(check([0, 2], { receiver: { survived: false } }), /missed: #1/);
  assertMatch(check([0, 2], { subscription: { endedAt: 30 } }), /missed: #1/);
  assertMatch(check([0, 2], { receiver: { site: "far" } }), /missed: #1/);
  assertMatch(check([0], { receiver: { site: "far" }, message: { crosses: false } }), /stay at its site/);
  assertMatch(check([0], { subscription: { key: "user/*" } }), /outside its topics/);
  assertMatch(check([0, 1, 2], { subscription: { endedAt: 21.5 } }), /outside its topics: #2/);
  assertMatch(check([], { subscription: { endedAt: 5 }, message: { handledBy: ["b"] } }), /never got/);
  assertEquals(check([1, 2], { subscription: { resolvedAt: 10.5 } }), "");
  assertEquals(check([0], { receiver: { losses: [{ id: "a", at: 25, ms: 0 }] } }), "");
});
