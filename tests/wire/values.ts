/** Arbitrary values for the codecs, and ways to compare what comes back. */
import { Buffer } from "node:buffer";
import { assertEquals, assertThrows } from "@std/assert";
import fc from "fast-check";
import { MusterError } from "../../src/base/errors.ts";
import { msgpack } from "../../src/codec/msgpack.ts";

export const hex = (digits: string) => new Uint8Array(Buffer.from(digits.replaceAll(" ", ""), "hex"));
export const utf8 = (text: string) => new TextEncoder().encode(text);
export const roundTrip = (value: unknown, codec = msgpack) => codec.decode(codec.encode(value));

/** Runtimes disagree on the deep equality of invalid dates and the like. This form also shows order and class. */
export function spell(value: unknown): unknown {
  if (typeof value === "string") return JSON.stringify(value);
  if (typeof value !== "object" || value === null) return `${typeof value} ${Object.is(value, -0) ? "-0" : value}`;
  const name = value.constructor.name;
  if (value instanceof Date) return [name, String(value.getTime())];
  if (value instanceof ArrayBuffer) return [name, Buffer.from(value).toString("hex")];
  if (ArrayBuffer.isView(value)) {
    return [name, Buffer.from(value.buffer, value.byteOffset, value.byteLength).toString("hex")];
  }
  return [name, ...Array.from(Symbol.iterator in value ? value as unknown[] : Object.entries(value), spell)];
}

export function assertSurvives(value: unknown, codec = msgpack) {
  assertEquals(spell(roundTrip(value, codec)), spell(value));
}

export function assertRefused(run: () => unknown, code: string, includes = "") {
  assertEquals(assertThrows(run, MusterError, includes).code, code);
}

export const anyText = fc.oneof(
  fc.string(),
  fc.string({ unit: "binary", maxLength: 100, size: "max" }),
  fc.string({ unit: fc.constantFrom("a", "é", "\ufeff", "\ud83d", "\ude00", "\0", '"', "\\", "[", ",") }),
);

export function trees(leaf: fc.Arbitrary<unknown>, key: fc.Arbitrary<string>, collections = false) {
  const safeKey = key.filter((name) => name !== "__proto__");
  return fc.letrec((tie) => {
    const items = fc.array(tie("value"), { maxLength: 5 });
    const entries = (keys: fc.Arbitrary<unknown>) => fc.array(fc.tuple(keys, tie("value")), { maxLength: 5 });
    const branches: fc.Arbitrary<unknown>[] = [items, entries(safeKey).map(Object.fromEntries)];
    if (collections) branches.push(items.map((list) => new Set(list)), entries(tie("value")).map((e) => new Map(e)));
    return { value: fc.oneof({ maxDepth: 3 }, leaf, ...branches) };
  }).value;
}

export const anyValue = trees(
  fc.oneof(
    fc.constantFrom(undefined, null, true, false),
    fc.double(),
    fc.integer(),
    fc.maxSafeInteger(),
    fc.bigInt(),
    fc.date(),
    anyText,
    fc.uint8Array(),
    fc.int16Array(),
    fc.float64Array(),
  ),
  anyText,
  true,
);
