import { test } from "node:test";
import { assert, assertEquals, assertMatch } from "@std/assert";
import { ownSeeds } from "../support/seeds.ts";
import { describeFailure } from "../testing/soak/suites.ts";
import { checkActors } from "./soak/checker.ts";
import { runSeed } from "./soak/run.ts";

test("actors keep their guarantee under the faults of the first seeds", async () => {
  let moves = 0;
  for (const seed of ownSeeds(1, 30)) {
    const { violations, counts } = await runSeed(seed);
    assert(violations.length === 0, describeFailure("actors", seed, violations));
    moves += counts["turns at another member than the last"] ?? 0;
  }
  assert(moves > 10, `only ${moves} turns followed a move`);
});

test("the checker of actors can fail", () => {
  /** A call runs at a, and then one at b. */
  const check = ({ first = {}, second = {}, outcome = {}, lostAt, history = {}, twice = false } = {}) => {
    const lives = [{ name: "a", lostAt }, { name: "b" }];
    const calls = [1, 2].map((id) => ({ id, key: "k", runs: [], outcome: { depth: id } }));
    const run = { era: 0, afterStop: false };
    calls[0].runs.push({ ...run, call: calls[0], life: lives[0], token: 1, startedAt: 1, endedAt: 3, ...first });
    const next = {
      ...run,
      call: calls[1],
      life: lives[1],
      token: 2,
      startedAt: 5,
      parent: calls[0].runs[0],
      ...second,
    };
    calls[1].runs.push(next, ...twice ? [next] : []);
    calls[1].outcome = "code" in outcome ? outcome : { depth: next.parent ? 2 : 1, ...outcome };
    return checkActors({ calls, lives, discards: [], oneOwner: true, clean: false, ...history }).join();
  };
  const anew = { parent: undefined };
  assertEquals(check(), "");
  assertEquals(check({ second: anew, lostAt: 4 }), "");
  assertMatch(check({ twice: true }), /ran 2 times/);
  assertMatch(check({ outcome: { depth: 7 } }), /wrong answer/);
  assertMatch(check({ outcome: { code: "timeout", delivered: "no" } }), /ran, although/);
  assertMatch(check({ outcome: { code: "timeout", delivered: "maybe" }, history: { clean: true } }), /without a fault/);
  assertMatch(check({ second: anew }), /nothing crashed/);
  assertMatch(check({ second: anew, history: { oneOwner: false } }), /nobody was told/);
  assertMatch(check({ first: { savedAt: 2 }, second: anew, lostAt: 4 }), /had saved/);
  assertMatch(check({ second: { token: 1 } }), /token went from/);
  assertMatch(check({ first: { endedAt: 6 } }), /began before its end/);
});
