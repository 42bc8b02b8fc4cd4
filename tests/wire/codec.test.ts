/** What the codecs carry unchanged. */
import { Buffer } from "node:buffer";
import { test } from "node:test";
import { runInNewContext } from "node:vm";
import { assertEquals, assertThrows } from "@std/assert";
import fc from "fast-check";
import { json, raw } from "../../src/codec/codec.ts";
import { msgpack } from "../../src/codec/msgpack.ts";
import { anyText, anyValue, assertSurvives, roundTrip, spell, trees, utf8 } from "./values.ts";

test("any nesting of supported values arrives as it left", () => {
  fc.assert(fc.property(anyValue, (value) => assertSurvives(value)), { numRuns: 500 });
});

test("numbers and bigints survive on both sides of every width", () => {
  for (const value of [NaN, Infinity, -Infinity, Number.MIN_VALUE, Number.MAX_VALUE, 0.1]) assertSurvives(value);
  for (let bits = 0; bits <= 130; bits++) {
    for (const near of [-1n, 0n, 1n]) {
      const value = (1n << BigInt(bits)) + near;
      assertSurvives([value, -value, Number(value), -Number(value)]);
    }
  }
});

test("strings survive at every width, as values and as keys", () => {
  for (const length of [0, 1, 10, 11, 16, 31, 32, 33, 64, 65, 85, 86, 255, 256, 16384, 16385, 65535, 65536]) {
    for (const unit of ["a", "é", "\ufeff", "😀", "\ud800"]) {
      const text = unit.repeat(length);
      assertSurvives({ [text]: text, after: `${text}\udc00`, marked: `\ufeff${text}` });
    }
  }
});

test("a key is not mistaken for a recent one whose characters equal its bytes", () => {
  for (let unit = 0x80; unit < 0x800; unit++) {
    const key = String.fromCharCode(unit);
    assertSurvives({ [String.fromCharCode(...utf8(key))]: 1, [key]: 2 });
  }
});

test("containers survive at every width", () => {
  for (const length of [0, 15, 16, 255, 256, 65535, 65536]) {
    const items = Array.from({ length }, (_, i) => i);
    const entries = items.map((i) => [`k${i}`, i] as const);
    for (const value of [items, new Set(items), new Map(entries), Object.fromEntries(entries), new Uint8Array(items)]) {
      assertEquals(roundTrip(value), value);
    }
  }
});

test("integer keys survive, the highest index included", () => {
  assertSurvives([{ 999: 1 }, { a: 1, 0: 2, "1x": 3 }, { 4294967294: 1, 4294967295: 2, 7: 3 }]);
});

test("invalid and far dates survive", () => {
  const times = [NaN, 0, -1, 999, 2 ** 32 * 1000 - 1, 2 ** 32 * 1000, 8.64e15, 8.64e15 - 1, -8.64e15, 1 - 8.64e15];
  assertSurvives(times.map((time) => new Date(time)));
});

test("typed arrays keep their class, and carry only the part that they view", () => {
  const { buffer } = Uint8Array.from({ length: 40 }, (_, i) => i * 7);
  const small = [DataView, Uint8Array, Int8Array, Uint8ClampedArray, Int16Array, Uint16Array, Int32Array, Uint32Array];
  for (const type of [...small, Float32Array, Float64Array, BigInt64Array, BigUint64Array]) {
    for (const length of [0, 1, 3]) assertSurvives(Reflect.construct(type, [buffer, 8, length]));
  }
  assertSurvives([buffer, new ArrayBuffer(0)]);
});

test("a Buffer arrives as a plain Uint8Array that shares nothing with the input", () => {
  for (const codec of [msgpack, raw]) {
    const input = Buffer.from(codec.encode(Buffer.from([1, 2, 3])));
    const output = codec.decode(input);
    input.fill(0);
    assertEquals(spell(output), ["Uint8Array", "010203"]);
  }
});

test("a class of fields, a bare object and an object of another realm arrive as plain objects", () => {
  class Point {
    x = 1;
    double() {
      return 2 * this.x;
    }
  }
  for (const value of [new Point(), Object.assign(Object.create(null), { x: 1 }), runInNewContext("({ x: 1 })")]) {
    for (const codec of [msgpack, json]) assertEquals(roundTrip(value, codec), { x: 1 });
  }
});

test("json carries every JSON value, in a form that JSON.parse reads", () => {
  const finite = fc.double({ noNaN: true, noDefaultInfinity: true });
  fc.assert(
    fc.property(trees(fc.oneof(fc.constantFrom(null, true, false, -0), finite, anyText), anyText), (value) => {
      assertSurvives(value, json);
      assertEquals(spell(JSON.parse(new TextDecoder().decode(json.encode(value)))), spell(value));
    }),
    { numRuns: 300 },
  );
});

test("Dates, Maps, Sets and binary data of another realm arrive as ours, and an object that only claims to be one is refused", () => {
  const source = "[new Date(5), new Map([[1, new Set([2n])]]), Float64Array.of(1.5), Uint8Array.of(7).buffer]";
  const own = [new Date(5), new Map([[1, new Set([2n])]]), Float64Array.of(1.5), Uint8Array.of(7).buffer];
  assertEquals(msgpack.decode(msgpack.encode(runInNewContext(source))), own);
  for (const tag of ["Date", "Map", "Set", "ArrayBuffer", "Float64Array"]) {
    const impostor = Object.create({ [Symbol.toStringTag]: tag });
    assertThrows(() => msgpack.encode(impostor), Error, "would lose its content");
  }
});
