/**
 * The default codec: standard MessagePack, with the extension types of msgpack_format.ts.
 *
 * It is written out because `@msgpack/msgpack` has no hook for `undefined`, -0 or strings, and its decoder has no limit
 * on depth and allocates whatever count the input claims. Mending that from outside takes a second pass each way.
 */

import type { Codec } from "./codec.ts";
import { codecError } from "./limits.ts";
import { MsgpackReader } from "./msgpack_reader.ts";
import { MsgpackWriter } from "./msgpack_writer.ts";

const reader = new MsgpackReader();
const writer = new MsgpackWriter();
/** Apart from `writer`, so that `msgpack.encode` leaves the result of `packTransient` intact. */
const transientWriter = new MsgpackWriter();

/**
 * MessagePack. Primitives, arrays, plain objects, Date, Map, Set, typed arrays, DataView and ArrayBuffer arrive as they
 * left. A Buffer arrives as a Uint8Array, a hole in an array as `undefined`, and an instance of a class of fields and
 * methods as a plain object of its public fields. Only enumerable properties with string keys travel, and
 * none that was added to an array, Date, Map or Set.
 *
 * Functions, symbols, cycles, the key `__proto__` and all other instances are refused with a `MusterError` that gives
 * their path: `invalid-data`, or `too-large` past a limit.
 */
export const msgpack: Codec = {
  name: "msgpack",
  encode: (value) => pack(writer, value).slice(),
  decode(bytes) {
    try {
      return reader.unpack(bytes);
    } catch (thrown) {
      throw codecError("decode", "MessagePack", thrown);
    }
  },
};

/** Like `msgpack.encode`, without the copy: the result is valid only until the next call of this function. */
export function packTransient(value: unknown): Uint8Array {
  return pack(transientWriter, value);
}

function pack(into: MsgpackWriter, value: unknown): Uint8Array {
  try {
    return into.pack(value);
  } catch (thrown) {
    throw codecError("encode", "MessagePack", thrown);
  }
}
