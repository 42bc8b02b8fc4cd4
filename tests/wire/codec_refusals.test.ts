/** Values that the codecs cannot carry, and bytes that are no value. */
import { Buffer } from "node:buffer";
import { test } from "node:test";
import { assert, assertEquals, assertStrictEquals, assertThrows } from "@std/assert";
import fc from "fast-check";
import { MusterError } from "../../src/base/errors.ts";
import { json, raw } from "../../src/codec/codec.ts";
import { msgpack, packTransient } from "../../src/codec/msgpack.ts";
import { anyValue, assertRefused, assertSurvives, hex, roundTrip, utf8 } from "./values.ts";

test("what would arrive hollow is refused with its path", () => {
  class Hidden {
    #secret = 1;
    reveal() {
      return this.#secret;
    }
  }
  class Computed {
    id = 1;
    get total() {
      return this.id;
    }
  }
  const builtIns = [/x/, new Error("x"), new URL("http://localhost"), Promise.resolve(), new WeakMap(), new Headers()];
  const withFields = [Object.assign(new Error("x"), { code: 1 }), Object.assign(/x/, { id: 1 }), Object("boxed")];
  const inheriting = Object.assign(Object.create({ inherited: 1 }), { own: 1 });
  for (const bad of [() => {}, Symbol("x"), new Hidden(), new Computed(), inheriting, ...builtIns, ...withFields]) {
    for (const codec of [msgpack, json]) {
      assertRefused(() => codec.encode({ list: [0, { "a b": bad }] }), "invalid-data", 'value.list[1]["a b"] as');
    }
  }
  assertRefused(() => msgpack.encode(new Map([["k", new Set([1, /x/])]])), "invalid-data", '.get("k").values()[1]');
  assertRefused(() => msgpack.encode(new Map([[/x/, 1]])), "invalid-data", ".keys()[0] as MessagePack: an instance");
});

test("a cycle is refused where it closes, and a shared value is not a cycle", () => {
  const parent = { children: [] as unknown[] };
  parent.children.push({ parent });
  const shared = { id: 1 };
  for (const codec of [msgpack, json]) {
    assertRefused(() => codec.encode({ root: parent }), "invalid-data", "value.root.children[0].parent as");
    assertSurvives([shared, shared], codec);
  }
  const set = new Set();
  assertRefused(() => msgpack.encode(set.add(set)), "invalid-data", "cycle");
});

test("the key __proto__ is refused by sender and receiver, however it is spelled", () => {
  const text = '{"a":{"__proto__":{"admin":true}}}';
  for (const codec of [msgpack, json]) assertRefused(() => codec.encode(JSON.parse(text)), "invalid-data", "__proto__");
  const name = Buffer.from("__proto__").toString("hex");
  for (const key of [`a9 ${name}`, `d9 09 ${name}`, `c7 12 04 ${name.replace(/../g, "00$&")}`]) {
    assertRefused(() => msgpack.decode(hex(`81 ${key} 80`)), "invalid-data", "__proto__");
  }
  assertRefused(() => msgpack.decode(hex(`81 91 a9 ${name} 80`)), "invalid-data", "key");
  for (const spelled of [text, text.replace("_", "\\u005f")]) {
    assertRefused(() => json.decode(utf8(spelled)), "invalid-data", "__proto__");
  }
  assertSurvives(new Map([["__proto__", 1]]));
  assertEquals(roundTrip({ constructor: { prototype: { admin: true } } }), {
    constructor: { prototype: { admin: true } },
  });
  assert(!("admin" in {}));
});

test("malformed input is refused", () => {
  const structure = ["", "c1", "01 01", "81 c0 01", "d4 63 00", "d5 00 0000"];
  const bodies = ["d4 01 00", "d5 01 0201", "d4 02 90", "d4 03 80", "92 d4 03 91 01 01", "d4 04 00", "d4 06 63"];
  const ranges = ["d5 06 0400", "c7 00 06 00", "d7 ff ffffffff 00000000", "c7 0c ff 00000000 7fffffff 00000000"];
  for (const digits of [...structure, ...bodies, ...ranges]) {
    assertRefused(() => msgpack.decode(hex(digits)), "invalid-data", "uses this codec");
  }
  for (const digits of ["a1 ff", "a3 eda080"]) {
    assertRefused(() => msgpack.decode(hex(digits)), "invalid-data", "UTF-8");
  }
});

test("truncated input is refused, and damaged input is refused or gives a value that encodes", () => {
  const damage = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { minLength: 1, maxLength: 3 });
  fc.assert(
    fc.property(anyValue, fc.nat(), damage, (value, cut, changes) => {
      const bytes = msgpack.encode(value);
      assertRefused(() => msgpack.decode(bytes.subarray(0, cut % bytes.length)), "invalid-data");
      for (const [at, byte] of changes) bytes[at % bytes.length] = byte;
      let decoded;
      try {
        decoded = msgpack.decode(bytes);
      } catch (error) {
        return error instanceof MusterError && !error.message.includes("threw");
      }
      assertEquals(msgpack.encode(roundTrip(decoded)).length, msgpack.encode(decoded).length);
    }),
    { numRuns: 500 },
  );
});

test("a getter that throws or changes its Map fails that value alone", () => {
  const cause = new Error("no");
  const throwing = {
    get broken() {
      throw cause;
    },
  };
  assertStrictEquals(assertThrows(() => packTransient(throwing), MusterError, "value.broken").cause, cause);
  for (const change of [(map: Map<number, unknown>) => map.delete(2), (map: Map<number, unknown>) => map.set(3, 0)]) {
    const map = new Map<number, unknown>();
    map.set(1, Object.defineProperty({}, "x", { enumerable: true, get: () => void change(map) })).set(2, 0);
    assertRefused(() => packTransient(map), "invalid-data", "changed");
  }
  assertEquals(packTransient([1]), hex("91 01"));
});

test("json refuses what it would alter", () => {
  const objects = [new Date(0), new Map(), new Set(), new Uint8Array(1), new Array(1), { toJSON: () => 1 }];
  for (const bad of [undefined, NaN, Infinity, 1n, ...objects]) {
    assertRefused(() => json.encode(bad), "invalid-data", "JSON has no form");
    assertRefused(() => json.encode({ field: bad }), "invalid-data", "value.field");
  }
  for (const bytes of [utf8(""), utf8("{"), utf8("[1e999]"), hex("22 ff 22")]) {
    assertRefused(() => json.decode(bytes), "invalid-data");
  }
});

test("raw refuses anything but bytes", () => {
  for (const bad of ["text", undefined, [1], new ArrayBuffer(1), new Uint16Array(1)]) {
    assertRefused(() => raw.encode(bad as never), "invalid-data", "pass a Uint8Array");
  }
});
