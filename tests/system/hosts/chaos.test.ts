import { test } from "node:test";
import { assert, assertEquals, assertStringIncludes } from "@std/assert";
import { checkBlocks } from "./block_checks.ts";
import { runChaos } from "./chaos.ts";
import { growthOf } from "./footprint.ts";

test("a few seconds of random faults among real processes break no guarantee", async (t) => {
  const say = (line) => t.diagnostic(line);
  const counts = await runChaos({ seconds: 4, transport: "tcp", hosts: false, rate: 130, seed: 1, say });
  for (const what of ["deliveries", "faults", "writes to blocks", "holds of the lock"]) assert(counts[what] > 0, what);
});

test("a heap's growth leaves out the warm-up and passing peaks, but not a leak", () => {
  assertEquals(growthOf([1, 5, 10, 30, 10, 10, 40, 10]), 0);
  assertEquals(growthOf([1, 2, 3, 4, 5, 6, 7, 8]), 4);
});

test("the blocks' checks find a lost write, a shared lock and a token that goes back", () => {
  const judge = (...entries) => checkBlocks(entries.flat().map((entry, time) => ({ who: "a", time, ...entry }))).join();
  const add = { what: "call", n: 0, call: { key: "counter", kind: "add", amount: 1 } };
  const read = (result) => ({ what: "read", call: { key: "counter" }, result });
  const failure = (delivered) => ({ what: "failure", n: 0, code: "no-quorum", delivered });
  assertEquals(judge(add, failure("maybe"), read(1)), "");
  assertStringIncludes(judge(add, failure("no"), read(1)), "not linearizable");
  assertStringIncludes(judge(add, { what: "return", n: 0, result: 1 }, read(0)), "not linearizable");
  assertStringIncludes(judge({ what: "failure", code: "internal" }), "failed as internal");

  const hold = (token, ...marks) => marks.map((what) => ({ who: `m${token}`, what, token }));
  const whole = (token) => hold(token, "enter", "exit", "held");
  assertEquals(judge(hold(1, "enter"), whole(2), hold(1, "exit")), "");
  assertStringIncludes(judge(hold(1, "enter"), whole(2), hold(1, "exit", "held")), "shared the lock");
  assertStringIncludes(judge(whole(2), whole(1)), "held the lock after");
  assertStringIncludes(judge(hold(1, "term", "term")), "led with");
  assertStringIncludes(judge(hold(2, "term"), { what: "rest" }, hold(1, "term")), "led with");
});
