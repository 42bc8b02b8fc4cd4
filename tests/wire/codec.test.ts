import { Buffer } from "node:buffer";
import { test } from "node:test";
import { runInNewContext } from "node:vm";
import * as stock from "@msgpack/msgpack";
import { assert, assertEquals, assertStrictEquals, assertThrows } from "@std/assert";
import fc from "fast-check";
import { MusterError } from "../../src/errors.ts";
import {
  json,
  MAX_BIGINT_BYTES,
  MAX_VALUE_BYTES,
  MAX_VALUE_DEPTH,
  MAX_VALUE_ELEMENTS,
  raw,
} from "../../src/wire/codec.ts";
import { msgpack, packTransient } from "../../src/wire/msgpack.ts";

const hex = (digits: string) => new Uint8Array(Buffer.from(digits.replaceAll(" ", ""), "hex"));
const hex32 = (value: number) => value.toString(16).padStart(8, "0");
const utf8 = (text: string) => new TextEncoder().encode(text);
const roundTrip = (value: unknown, codec = msgpack) => codec.decode(codec.encode(value));

/** Runtimes disagree on the deep equality of invalid dates and the like. This form also shows order and class. */
function spell(value: unknown): unknown {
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

function assertSurvives(value: unknown, codec = msgpack) {
  assertEquals(spell(roundTrip(value, codec)), spell(value));
}

function assertRefused(run: () => unknown, code: string, includes = "") {
  assertEquals(assertThrows(run, MusterError, includes).code, code);
}

function nest(levels: number, wrap: (inner: unknown) => unknown) {
  let value: unknown = 1;
  for (let i = 0; i < levels; i++) value = wrap(value);
  return value;
}

const anyText = fc.oneof(
  fc.string(),
  fc.string({ unit: "binary", maxLength: 100, size: "max" }),
  fc.string({ unit: fc.constantFrom("a", "é", "\ufeff", "\ud83d", "\ude00", "\0", '"', "\\", "[", ",") }),
);

function trees(leaf: fc.Arbitrary<unknown>, key: fc.Arbitrary<string>, collections = false) {
  const safeKey = key.filter((name) => name !== "__proto__");
  return fc.letrec((tie) => {
    const items = fc.array(tie("value"), { maxLength: 5 });
    const entries = (keys: fc.Arbitrary<unknown>) => fc.array(fc.tuple(keys, tie("value")), { maxLength: 5 });
    const branches: fc.Arbitrary<unknown>[] = [items, entries(safeKey).map(Object.fromEntries)];
    if (collections) branches.push(items.map((list) => new Set(list)), entries(tie("value")).map((e) => new Map(e)));
    return { value: fc.oneof({ maxDepth: 3 }, leaf, ...branches) };
  }).value;
}

const anyValue = trees(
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
