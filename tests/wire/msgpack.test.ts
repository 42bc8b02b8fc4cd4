/** MessagePack's bytes, and the buffer that its writer reuses. */
import { test } from "node:test";
import * as stock from "@msgpack/msgpack";
import { assert, assertEquals, assertStrictEquals } from "@std/assert";
import fc from "fast-check";
import { msgpack, packTransient } from "../../src/codec/msgpack.ts";
import { hex, spell, trees } from "./values.ts";

test("the extension types keep their bytes", () => {
  const vectors: [unknown, string][] = [
    [undefined, "d4 00 00"],
    [-258n, "c7 03 01 01 0102"],
    [new Map([[1, 2]]), "c9 00000003 02 81 01 02"],
    [new Set([1]), "c9 00000002 03 91 01"],
    ["\ud800", "d5 04 d800"],
    [new Date(NaN), "d4 05 00"],
    [new Int16Array([258]), "c7 03 06 04 0201"],
    [new Date(1001), "d7 ff 003d0900 00000001"],
  ];
  for (const [value, digits] of vectors) assertEquals(msgpack.encode(value), hex(digits));
});

test("the stock library reads our plain values, and we read what it writes", () => {
  const text = fc.string({ unit: "binary" }).filter((value) => !value.startsWith("\ufeff"));
  const number = fc.oneof(fc.double(), fc.integer(), fc.maxSafeInteger()).filter((value) => !Object.is(value, -0));
  const date = fc.date({ noInvalidDate: true, min: new Date(-1e14), max: new Date(1e14) });
  const plain = trees(fc.oneof(fc.constantFrom(null, true, false), number, text, date, fc.uint8Array()), text);
  fc.assert(
    fc.property(plain, (value) => {
      assertEquals(spell(stock.decode(msgpack.encode(value))), spell(value));
      assertEquals(spell(msgpack.decode(stock.encode(value))), spell(value));
    }),
    { numRuns: 300 },
  );
});

test("forms that only other implementations write are read", () => {
  const decoded = ["ca 3fc00000", "cf ffffffffffffffff", "d3 8000000000000000", "d6 ff 00000002", "81 07 c3"]
    .map((digits) => msgpack.decode(hex(digits)));
  assertEquals(decoded, [1.5, 2n ** 64n - 1n, -(2n ** 63n), new Date(2000), { 7: true }]);
});

test("a getter may encode while its owner is being encoded", () => {
  for (const encode of [packTransient, msgpack.encode]) {
    const value = {
      before: "outer",
      get inner() {
        return encode({ other: "inner" });
      },
      after: 1,
    };
    assertEquals(msgpack.decode(encode(value)), { before: "outer", inner: stock.encode({ other: "inner" }), after: 1 });
  }
});

test("packTransient reuses a small buffer and lets a large one go", () => {
  assertStrictEquals(packTransient(1).buffer, packTransient(2).buffer);
  const large = packTransient(new Uint8Array(4_000_000).fill(7));
  assertEquals(large.at(-1), 7);
  assert(packTransient(1).buffer.byteLength < 1_000_000);
});

test("encode neither overwrites a transient result nor is overwritten", () => {
  const transient = packTransient("a");
  const kept = msgpack.encode("b");
  msgpack.encode("c");
  assertEquals([transient, kept], [hex("a1 61"), hex("a1 62")]);
});
