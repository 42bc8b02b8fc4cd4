/** The limits on a value, which must be the same at both ends. */
import { Buffer } from "node:buffer";
import { test } from "node:test";
import * as stock from "@msgpack/msgpack";
import { assert, assertEquals } from "@std/assert";
import { json, MAX_BIGINT_BYTES, MAX_VALUE_BYTES, MAX_VALUE_DEPTH, MAX_VALUE_ELEMENTS } from "../../src/codec/codec.ts";
import { msgpack } from "../../src/codec/msgpack.ts";
import { assertRefused, assertSurvives, hex, roundTrip, utf8 } from "./values.ts";

const hex32 = (value: number) => value.toString(16).padStart(8, "0");

function nest(levels: number, wrap: (inner: unknown) => unknown) {
  let value: unknown = 1;
  for (let i = 0; i < levels; i++) value = wrap(value);
  return value;
}

test("sender and receiver allow the same depth, through every kind of container", () => {
  const extension = (head: string) => (inner: string) => `c9 ${hex32(hex(head + inner).length - 1)} ${head}${inner}`;
  const kinds: [(inner: unknown) => unknown, (inner: string) => string][] = [
    [(inner) => [inner], (inner) => `91 ${inner}`],
    [(inner) => ({ a: inner }), (inner) => `81 a161 ${inner}`],
    [(inner) => new Set([inner]), extension("03 91")],
    [(inner) => new Map([[1, inner]]), extension("02 81 01")],
  ];
  for (const [wrap, wrapDigits] of kinds) {
    const deepest = nest(MAX_VALUE_DEPTH, wrap);
    assertSurvives(deepest);
    assertRefused(() => msgpack.encode(wrap(deepest)), "too-large", "deep");
    const digits = wrapDigits(Buffer.from(msgpack.encode(deepest)).toString("hex"));
    assertRefused(() => msgpack.decode(hex(digits)), "too-large", "deep");
  }
  assertRefused(() => msgpack.decode(new Uint8Array(100_000).fill(0x81)), "too-large", "deep");

  const deepest = nest(MAX_VALUE_DEPTH, (inner) => [inner]);
  assertSurvives(deepest, json);
  assertRefused(() => json.encode([deepest]), "too-large", "deep");
  assertRefused(() => json.decode(utf8(JSON.stringify([deepest]))), "too-large", "deep");
  assertSurvives(['\\"' + "[".repeat(200)], json);
});

test("sender and receiver allow the same number of elements, summed over all levels", () => {
  const row = new Array(MAX_VALUE_ELEMENTS / 1000 - 1).fill(0);
  const fullest = new Array(1000).fill(row);
  for (const codec of [msgpack, json]) {
    assertEquals((roundTrip(fullest, codec) as unknown[]).length, 1000);
    assertRefused(() => codec.encode([fullest]), "too-large", "elements");
  }
  assertRefused(() => msgpack.decode(stock.encode([fullest])), "too-large", "elements");
  assertRefused(() => json.decode(utf8(JSON.stringify([fullest]))), "too-large", "elements");
});

test("sender and receiver allow the same length of bigint", () => {
  const largest = BigInt("0x" + "ff".repeat(MAX_BIGINT_BYTES));
  assert(roundTrip(-largest) === -largest);
  assertRefused(() => msgpack.encode(largest + 1n), "too-large", "bigint");
  const digits = `c9 ${hex32(MAX_BIGINT_BYTES + 2)} 01 00 ${"01".repeat(MAX_BIGINT_BYTES + 1)}`;
  assertRefused(() => msgpack.decode(hex(digits)), "too-large", "bigint");
});

test("an encoding past the size limit is refused at both ends", () => {
  const huge = new Uint8Array(MAX_VALUE_BYTES + 1);
  assertRefused(() => msgpack.encode({ huge }), "too-large", "value.huge");
  for (const codec of [msgpack, json]) assertRefused(() => codec.decode(huge), "too-large", "bytes");
});

test("a claim that the input cannot hold is refused", () => {
  for (
    const digits of ["dd 00100000", "df 00100000", "db ffffffff", "c6 ffffffff", "c9 ffffffff 06", "c70303 dcffff"]
  ) {
    assertRefused(() => msgpack.decode(hex(digits)), "invalid-data", "claims more");
  }
  // Each count fits the bytes after it. Were they not summed, the reserved byte would be reached and blamed.
  const multiplying = hex("dc 1000".repeat(50) + "c1".repeat(0x1000));
  assertRefused(() => msgpack.decode(multiplying), "invalid-data", "claims more");
});
