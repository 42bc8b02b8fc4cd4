import { test } from "node:test";
import { assert, assertEquals, assertStringIncludes, assertThrows } from "@std/assert";
import fc from "fast-check";
import { checkLinearizable } from "../../src/testing/mod.ts";

const verdictOf = (operations, options?) => checkLinearizable(operations, options).verdict;

/** The value after an operation, and its result. It shares no code with the checker. */
function perform({ kind, value, expected, amount }, held) {
  if (kind === "read") return [held, held];
  if (kind === "write") return [value, undefined];
  if (kind === "delete") return [undefined, held !== undefined];
  if (kind === "add") return [(held ?? 0) + amount, (held ?? 0) + amount];
  return held === (kind === "setIfAbsent" ? undefined : expected) ? [value, true] : [held, false];
}

/** Tries every order. */
function bruteForce(operations, held?) {
  return operations.every(({ end }) => end === undefined) || operations.some((operation, index) => {
    if (operations.some(({ end }) => end < operation.start)) return false;
    const [after, result] = perform(operation, held);
    if (operation.end !== undefined && result !== operation.result) return false;
    return bruteForce(operations.filter((_, other) => other !== index), after);
  });
}

const small = fc.integer({ min: 0, max: 2 });
const KINDS = ["read", "write", "compareAndSet", "setIfAbsent", "delete", "add"];

/** Histories that really happened in the order of their list, but for the operations that are `lost`. */
const histories = (kinds, maxLength, lost) =>
  fc.array(
    fc.record({
      kind: fc.constantFrom(...kinds),
      value: small,
      expected: fc.option(small, { nil: undefined }),
      amount: fc.integer({ min: -1, max: 2 }),
      early: fc.nat(3),
      late: fc.nat(3),
      fate: fc.constantFrom("resolved", "resolved", "resolved", "resolved", "unknown", "dropped", ...lost),
    }),
    { maxLength, size: "max" },
  ).map((plans) => {
    let held;
    return plans.map(({ early, late, fate, ...call }, time) => {
      const [after, result] = perform(call, held);
      if (fate === "resolved" || fate === "unknown") held = after;
      const outcome = fate === "resolved" || fate === "lost" ? { end: time + late, result } : {};
      return { ...call, start: time - early, ...outcome };
    });
  });

for (const kinds of [KINDS, ["read", "write"], ["read", "add"], ["compareAndSet", "setIfAbsent", "delete"]]) {
  test(`the verdict is that of trying every order, for ${kinds.join(", ")}`, () => {
    const counts = { linearizable: 0, violated: 0 };
    fc.assert(
      fc.property(histories(kinds, 9, ["lost", "lost", "lost"]), (history) => {
        const expected = bruteForce(history) ? "linearizable" : "violated";
        counts[expected]++;
        assertEquals(verdictOf(history.reverse()), expected);
      }),
      { numRuns: 2000, seed: 1 },
    );
    assert(counts.linearizable > 40 && counts.violated > 40, JSON.stringify(counts));
  });
}

test("a history that really happened is linearizable", () => {
  fc.assert(fc.property(histories(KINDS, 40, []), (history) => verdictOf(history) === "linearizable"), { seed: 1 });
});

test("an operation of unknown outcome takes effect late or never, but not early and not twice", () => {
  const add = { kind: "add", amount: 1, start: 10 };
  const reads = (...results) => results.map((result, i) => ({ kind: "read", result, start: 20 * i, end: 20 * i + 1 }));
  assertEquals(verdictOf([add, ...reads(0, 0, 0)], { initial: 0 }), "linearizable");
  assertEquals(verdictOf([add, ...reads(0, 0, 1)], { initial: 0 }), "linearizable");
  assertEquals(verdictOf([add, ...reads(1)], { initial: 0 }), "violated");
  assertEquals(verdictOf([add, ...reads(0, 1, 0)], { initial: 0 }), "violated");
  assertEquals(verdictOf([add, ...reads(0, 1, 2)], { initial: 0 }), "violated");
});

test("values are compared deeply, and keys are independent", () => {
  const write = { kind: "write", key: "a", value: { list: [1] }, start: 0, end: 1 };
  const read = (key, result) => ({ kind: "read", key, result, start: 2, end: 3 });
  assertEquals(verdictOf([write, read("a", { list: [1] }), read("b", undefined)]), "linearizable");
  assertEquals(verdictOf([write, read("a", { list: [2] })]), "violated");
  assertEquals(verdictOf([write, read("b", { list: [1] })]), "violated");
});

test("an operation that is listed twice counts twice", () => {
  const add = { kind: "add", amount: 1, result: 1, start: 0, end: 1 };
  assertEquals(verdictOf([add, add]), "violated");
});

test("a violation names the operation, and shows what led up to it", () => {
  const result = checkLinearizable([
    { key: "k", caller: "a", kind: "write", value: "x", start: 1, end: 2 },
    { key: "k", caller: "b", kind: "compareAndSet", expected: "x", value: "y", start: 3 },
    { key: "k", caller: "a", kind: "read", result: "y", start: 4, end: 5 },
    { key: "k", caller: "c", kind: "read", result: "x", start: 6, end: 7 },
    { key: "k", caller: "a", kind: "setIfAbsent", value: "z", result: true, start: 6, end: 9 },
  ]);
  assertEquals(result, {
    verdict: "violated",
    key: "k",
    explanation: `The key "k" is not linearizable: no order explains read() -> "x" by c from 6 to 7.
The order that gets furthest leaves the value "y", and ends with:
  write("x") by a from 1 to 2
  compareAndSet("x", "y") by b from 3, outcome unknown
  read() -> "y" by a from 4 to 5
Also in progress:
  setIfAbsent("z") -> true by a from 6 to 9`,
  });
});

test("a search that runs out of steps says so, and hides no violation at another key", () => {
  const hard = Array.from({ length: 40 }, (_, value) => ({ key: "hard", kind: "write", value, start: 0, end: 1 }));
  const impossible = (key) => ({ key, kind: "read", result: -1, start: 2, end: 3 });
  const { verdict, key, explanation } = checkLinearizable([...hard, impossible("hard")], { maxSteps: 10_000 });
  assertEquals([verdict, key], ["undecided", "hard"]);
  assertStringIncludes(explanation, "after 10000 steps");
  assertEquals(verdictOf([...hard, impossible("hard"), impossible("easy")], { maxSteps: 10_000 }), "violated");
});

test("long histories, and many unknown outcomes, are decided within the default bound", () => {
  const adds = Array.from(
    { length: 20_000 },
    (_, i) => ({ kind: "add", amount: 1, result: i + 1, start: i, end: i + 8 }),
  );
  assertEquals(verdictOf(adds), "linearizable");
  assertEquals(verdictOf([...adds, { ...adds.at(-1) }]), "violated");
  const impossible = { kind: "read", result: -1, start: 1, end: 2 };
  for (const call of [(value) => ({ kind: "write", value }), () => ({ kind: "add", amount: 1 })]) {
    const unknown = Array.from({ length: 200 }, (_, i) => ({ ...call(i), start: 0 }));
    assertEquals(verdictOf([...unknown, impossible]), "violated");
  }
});

test("a malformed operation is refused, by its index", () => {
  for (
    const [operation, complaint] of [
      [{ kind: "read" }, '"start"'],
      [{ kind: "read", start: 2, end: 1 }, '"end"'],
      [{ kind: "read", start: 2, end: null }, '"end"'],
      [{ kind: "get", start: 0 }, '"kind"'],
      [{ kind: "add", start: 0 }, '"amount"'],
      [{ kind: "add", amount: 1, start: 0, end: 1 }, '"add" with an "end" needs a number'],
      [{ kind: "delete", start: 0, end: 1 }, '"delete" with an "end" needs a boolean'],
    ]
  ) assertThrows(() => verdictOf([{ kind: "read", start: 0 }, operation]), TypeError, `index 1: ${complaint}`);
  assertThrows(() => verdictOf([], { maxSteps: NaN }), RangeError, "maxSteps");
});
