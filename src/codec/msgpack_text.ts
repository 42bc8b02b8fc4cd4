/** Makes strings from bytes. A call to the runtime's decoder costs more than a short string does, so those avoid it. */

import { Refusal } from "./limits.ts";

const SHORT_TEXT_BYTES = 32;
const KEY_SLOTS = 1024;
/** Few enough arguments for one call on any runtime. */
const UNITS_PER_CALL = 4096;

const utf8 = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });
/** An argument list of each length, for `String.fromCharCode`. */
const unitLists = Array.from({ length: SHORT_TEXT_BYTES + 1 }, (_, length) => Array.from({ length }, () => 0));
const recentKeys = Array.from({ length: KEY_SLOTS }, () => "");

/** Reads UTF-8, keeping a leading byte order mark. */
export function readUtf8(bytes: Uint8Array, start: number, sizeBytes: number): string {
  if (sizeBytes <= SHORT_TEXT_BYTES) {
    const units = unitLists[sizeBytes];
    let bits = 0;
    for (let i = 0; i < sizeBytes; i++) bits |= units[i] = bytes[start + i];
    if (bits < 0x80) return String.fromCharCode.apply(null, units);
  }
  try {
    return utf8.decode(bytes.subarray(start, start + sizeBytes));
  } catch (cause) {
    throw new Refusal("invalid-data", "a string is not valid UTF-8; send bytes as binary", cause);
  }
}

/** Reads a short property name. A name that was seen lately is the same string again, which engines look up faster. */
export function readKey(bytes: Uint8Array, start: number, sizeBytes: number): string {
  let hash = sizeBytes;
  for (let i = 0; i < sizeBytes; i++) hash = (hash * 31 + bytes[start + i]) & (KEY_SLOTS - 1);
  const recent = recentKeys[hash];
  if (recent.length === sizeBytes) {
    let i = 0;
    while (i < sizeBytes && recent.charCodeAt(i) === bytes[start + i]) i++;
    if (i === sizeBytes) return recent;
  }
  const key = readUtf8(bytes, start, sizeBytes);
  // Only in ASCII does comparing characters with bytes prove a match.
  if (key.length === sizeBytes) recentKeys[hash] = key;
  return key;
}

/** Reads big-endian UTF-16, keeping the lone surrogates that `TextDecoder` would replace. */
export function readUtf16(bytes: Uint8Array, start: number, sizeBytes: number): string {
  const end = start + sizeBytes;
  let text = "";
  for (let at = start; at < end;) {
    const units: number[] = [];
    for (; at < end && units.length < UNITS_PER_CALL; at += 2) units.push(bytes[at] << 8 | bytes[at + 1]);
    text += String.fromCharCode.apply(null, units);
  }
  return text;
}
