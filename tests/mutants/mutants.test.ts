import { test } from "node:test";
import { assertEquals, assertThrows } from "@std/assert";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { ROOT } from "../support/runtimes.ts";
import { MUTANTS, mutate } from "./mutants.ts";

test("every mutant still applies, and names a test file that exists", () => {
  for (const mutant of MUTANTS) mutate(readFileSync(join(ROOT, mutant.file), "utf8"), mutant);
  assertEquals(MUTANTS.filter(({ test }) => !existsSync(join(ROOT, test))), []);
});

test("a mutant applies only where its text occurs once", () => {
  const mutant = { ...MUTANTS[0], from: "<", to: "$&=" };
  assertEquals(mutate("a < b", mutant), "a $&= b");
  assertThrows(() => mutate("a > b", mutant), Error, "0 times");
  assertThrows(() => mutate("a < b < c", mutant), Error, "2 times");
});
