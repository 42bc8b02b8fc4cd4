import { test } from "node:test";
import { assertEquals, assertThrows } from "@std/assert";
import { MusterError } from "../../src/base/errors.ts";
import { crc32 } from "../../src/storage/crc32.ts";
import { decodeRecord, encodeRecord } from "../../src/storage/record.ts";
import { bytes } from "./logs.ts";

const PLACE = { cluster: "a/\ud800", key: "k" };
const RECORD = encodeRecord(PLACE, bytes("pay"), bytes("load\0\0"));
const invalid = (record, includes, place = PLACE) =>
  assertEquals(assertThrows(() => decodeRecord(place, record), MusterError, includes).code, "storage-invalid");

test("the checksum is the standard CRC-32", () => {
  assertEquals([crc32(bytes("")), crc32(bytes("123456789"))], [0, 0xcbf43926]);
});

test("every start of a record is torn, also when zeros follow it", () => {
  assertEquals(decodeRecord(PLACE, RECORD), bytes("payload\0\0"));
  for (let length = 0; length < RECORD.length; length++) {
    assertEquals(decodeRecord(PLACE, RECORD.subarray(0, length)), undefined);
    if (length <= RECORD.length - 4) assertEquals(decodeRecord(PLACE, RECORD.slice().fill(0, length)), undefined);
  }
});

test("no flipped bit passes, or passes for a torn write", () => {
  for (let bit = 0; bit < 8 * RECORD.length; bit++) {
    invalid(RECORD.map((byte, i) => i === bit >> 3 ? byte ^ 1 << (bit & 7) : byte), '"k"');
  }
});

test("a newer format, a misplaced record and a stranger's bytes each have their message", () => {
  invalid(RECORD.slice().fill(2, 5, 6), "has format 2, and this release reads up to 1");
  invalid(RECORD, 'is a copy of "k"', { ...PLACE, key: "l" });
  invalid(bytes("{}"), "was not written by Muster");
  invalid(Uint8Array.of(...RECORD, 0), "bytes after its end");
});
