import { test } from "node:test";
import { assertEquals, assertMatch, assertThrows } from "@std/assert";
import fc from "fast-check";
import jsonc from "jsonc-parser";
import { MusterError } from "../../mod.ts";
import { parseJson } from "../../src/config/json.ts";

test("any JSON is read as JSON.parse reads it", () => {
  fc.assert(fc.property(fc.json({ maxDepth: 5, stringUnit: "binary" }), (text) => {
    assertEquals(parseJson(text, "file").value, JSON.parse(text));
  }));
});

test("of texts near to JSON, those are taken that jsonc-parser takes, and the rest are refused with a place", () => {
  const pieces = [...'{}[]:,"\\/* \t\n0-.e', "//", "/*", "*/", '"k"', "\\u00e9", "true", "nul"];
  const sample = `{ "a": [1, -0.5e3, true, null,], /* why */ "b": { "c": "x\\n//y" }, // end\n}`;
  const edits = fc.array(fc.tuple(fc.nat(sample.length), fc.nat(3), fc.constantFrom("", ...pieces)), { maxLength: 3 });
  const agrees = (edits) => {
    const text = edits.reduce((text, [at, cut, put]) => text.slice(0, at) + put + text.slice(at + cut), sample);
    const errors = [];
    const value = jsonc.parse(text, errors, { allowTrailingComma: true });
    if (errors.length === 0) assertEquals(JSON.stringify(parseJson(text, "file").value), JSON.stringify(value), text);
    else assertMatch(assertThrows(() => parseJson(text, "file"), MusterError).message, /^file:\d+:\d+: /, text);
  };
  fc.assert(fc.property(edits, agrees), { numRuns: 2000, seed: 1 });
});

test("a fault is named at its line and column, and its text is not quoted", () => {
  for (
    const [text, fault] of [
      [`{ "a": hunter2 }`, "1:8: this is not JSON"],
      [`{\n  "a": "hunter2 }`, "2:8: this text has no closing quote"],
      [`{ "a": "hunter2\t" }`, "1:8: this text holds a tab"],
      [`{ "a": 01 }`, "1:8: this number is malformed"],
      [`{ "a" 1 }`, "1:7: a colon is missing"],
      [`{ "a": }`, "1:8: a value is missing"],
      [`{ 1: 2 }`, "1:3: a key in double quotes"],
      [`[1, 2`, `1:6: a "]" is missing`],
      [`{} {}`, "1:4: there is more"],
      [`{} /* hunter2`, "1:4: this comment is never closed"],
    ]
  ) {
    const { message } = assertThrows(() => parseJson(text, "file"), MusterError, `file:${fault}`);
    assertEquals(message.includes("hunter2"), false);
  }
});

test("a text or a gap of a megabyte is read", () => {
  const long = "\\n".repeat(500_000);
  assertEquals(parseJson(`${"/**/ ".repeat(200_000)}"${long}"`, "file").value, "\n".repeat(500_000));
});
