import { test } from "node:test";
import { assert, assertThrows } from "@std/assert";
import { startPostgres, WITHOUT_POSTGRES as skip } from "../../support/postgres.ts";
import { runKills } from "./kills.ts";
import { checkRestart, countsIn, keyOf, valueOf } from "./ledger.ts";

test("members that are all killed lose nothing that was saved to a folder", async () => {
  const counts = await runKills({ seed: 1, endings: ["at once", "while starting", "one by one"] });
  assert(counts["writes that were loaded"] > 0);
});

test(
  "members that are all killed lose nothing that was saved to PostgreSQL, which crashes too",
  { skip },
  async (t) => {
    const postgres = await startPostgres();
    t.after(postgres.close);
    const counts = await runKills({ seed: 1, postgres, endings: ["after an outage", "in an outage"] });
    assert(counts["writes that were loaded"] > 0);
  },
);

test("the check of a restart finds a lost write, a gap and a state that is no prefix", () => {
  const before = { counts: { a: 0, b: 0 }, total: 0 };
  const testimonies = { a: { applied: ["a 1", "b 1", "a 2"], saved: [1, 1] }, b: { applied: [], saved: [0, 0] } };
  const check = (a, b, total = 1) => checkRestart(before, { counts: { a, b }, total }, testimonies);
  for (const [a, b] of [[1, 0], [1, 1], [2, 1], [2, 2]]) check(a, b);
  assertThrows(() => check(0, 0), Error, "1 had been saved");
  assertThrows(() => check(1, 0, 0), Error, "counter");
  for (const [a, b] of [[2, 0], [1, 2]]) assertThrows(() => check(a, b), Error, "no prefix");
  assertThrows(() => countsIn({ [keyOf("a", 2)]: valueOf("a", 2) }, ["a"]), Error, "gap");
});
