/** How a payload becomes bytes, and the two codecs that ship beside MessagePack. */

import { MusterError } from "../base/errors.ts";
import { readJson, writeJson } from "./json.ts";
import { codecError } from "./limits.ts";
import { describeType, isBytes } from "./records.ts";

export { MAX_BIGINT_BYTES, MAX_VALUE_BYTES, MAX_VALUE_DEPTH, MAX_VALUE_ELEMENTS } from "./limits.ts";

/** Turns the payloads of a message type or a method into bytes and back. All members must use the same one for it. */
export interface Codec<T = unknown> {
  /** Identifies the format in errors and diagnostics. */
  readonly name: string;
  /** Encodes a value, or throws if the format cannot carry it. */
  encode(value: T): Uint8Array;
  /** Decodes a peer's bytes, or throws if they are malformed. It must not write to them. */
  decode(bytes: Uint8Array): T;
}

/**
 * JSON in UTF-8. It refuses what JSON would alter, such as `undefined`, NaN, a Date or a Map, and names the path to it.
 * It never calls `toJSON`, and refuses the key `__proto__` in both directions.
 */
export const json: Codec = {
  name: "json",
  encode(value) {
    try {
      return writeJson(value);
    } catch (thrown) {
      throw codecError("encode", "JSON", thrown);
    }
  },
  decode(bytes) {
    try {
      return readJson(bytes);
    } catch (thrown) {
      throw codecError("decode", "JSON", thrown);
    }
  },
};

/** Bytes as they are. `encode` returns its argument; `decode` returns a copy, which a handler may keep or change. */
export const raw: Codec<Uint8Array> = {
  name: "raw",
  encode(value) {
    if (isBytes(value)) return value;
    throw new MusterError(
      "invalid-data",
      `Cannot encode ${describeType(value)} as raw bytes: pass a Uint8Array, or use another codec`,
    );
  },
  decode: (bytes) => new Uint8Array(bytes),
};
