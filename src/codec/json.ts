/** JSON that keeps a value as it is or refuses it, where `JSON.stringify` would drop or convert parts of it. */

import { checkContainer, checkKey, checkSize, propertyStep, Refusal, within } from "./limits.ts";
import { describeType, isRecord } from "./records.ts";

const utf8Encoder = new TextEncoder();
const utf8Decoder = new TextDecoder("utf-8", { fatal: true });

/** What the value being printed has used up so far. */
interface PrintUsage {
  elements: number;
  characters: number;
}

/** Encodes a value as JSON in UTF-8, or throws a `Refusal`. */
export function writeJson(value: unknown): Uint8Array {
  const bytes = utf8Encoder.encode(print(value, 1, { elements: 0, characters: 0 }));
  checkSize(bytes.length);
  return bytes;
}

/** Decodes JSON in UTF-8, or throws a `Refusal`. */
export function readJson(bytes: Uint8Array): unknown {
  checkSize(bytes.length);
  checkShape(bytes);
  let value: unknown;
  try {
    value = JSON.parse(utf8Decoder.decode(bytes));
  } catch (cause) {
    throw new Refusal("invalid-data", "the bytes are not JSON in UTF-8; check that the sender uses this codec", cause);
  }
  checkParsed(value);
  return value;
}

function print(value: unknown, depth: number, tally: PrintUsage): string {
  switch (typeof value) {
    case "string":
      return quote(value, tally);
    case "boolean":
      return String(value);
    case "number":
      if (!Number.isFinite(value)) throw unrepresentable(String(value));
      return Object.is(value, -0) ? "-0" : String(value);
    case "object":
      if (value === null) return "null";
      if (Array.isArray(value)) return printArray(value, depth, tally);
      if (isRecord(value)) return printRecord(value, depth, tally);
  }
  throw unrepresentable(describeType(value));
}

function quote(text: string, tally: PrintUsage): string {
  checkSize(tally.characters += text.length);
  return JSON.stringify(text);
}

function printArray(items: unknown[], depth: number, tally: PrintUsage): string {
  const count = items.length;
  checkContainer(depth, tally.elements += count);
  const parts = new Array<string>(count);
  for (let i = 0; i < count; i++) {
    try {
      parts[i] = print(items[i], depth + 1, tally);
    } catch (thrown) {
      throw within(thrown, items, `[${i}]`);
    }
  }
  return `[${parts.join(",")}]`;
}

function printRecord(record: Record<string, unknown>, depth: number, tally: PrintUsage): string {
  const keys = Object.keys(record);
  checkContainer(depth, tally.elements += keys.length);
  let text = "{";
  for (let i = 0; i < keys.length; i++) {
    const key = keys[i];
    try {
      checkKey(key);
      text += (i > 0 ? "," : "") + quote(key, tally) + ":" + print(record[key], depth + 1, tally);
    } catch (thrown) {
      throw within(thrown, record, propertyStep(key));
    }
  }
  return text + "}";
}

function unrepresentable(what: string): Refusal {
  return new Refusal("invalid-data", `JSON has no form for ${what}; convert or omit it, or use the msgpack codec`);
}

/** Applies the limits on nesting and elements before `JSON.parse` allocates. Syntax is left to the parser. */
function checkShape(bytes: Uint8Array): void {
  let depth = 0;
  let elements = 0;
  let justOpened = false;
  for (let i = 0; i < bytes.length; i++) {
    const byte = bytes[i];
    if (byte <= 0x20) continue;
    const closes = byte === 0x5d || byte === 0x7d; // ] }
    if (byte === 0x2c || justOpened && !closes) checkContainer(depth, ++elements); // a comma, or a first element
    justOpened = byte === 0x5b || byte === 0x7b; // [ {
    if (justOpened) checkContainer(++depth, elements);
    else if (closes) depth--;
    else if (byte === 0x22) { // a string, in which a backslash hides the next byte
      for (i++; i < bytes.length && bytes[i] !== 0x22; i++) if (bytes[i] === 0x5c) i++;
    }
  }
}

function checkParsed(value: unknown): void {
  if (typeof value === "number" && !Number.isFinite(value)) {
    throw new Refusal("invalid-data", "a number is beyond the range of a double; send it as a string");
  }
  if (typeof value !== "object" || value === null) return;
  if (Array.isArray(value)) return value.forEach(checkParsed);
  for (const key of Object.keys(value)) {
    checkKey(key);
    checkParsed((value as Record<string, unknown>)[key]);
  }
}
