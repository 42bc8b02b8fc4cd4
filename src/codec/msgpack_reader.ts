/** Reads MessagePack from a peer. Every length and count is checked before anything is allocated for it. */

import { readHex } from "../base/hex.ts";
import { checkContainer, checkKey, checkSize, MAX_BIGINT_BYTES, Refusal } from "./limits.ts";
import { BINARY_TYPES, Extension, Head } from "./msgpack_format.ts";
import { readKey, readUtf16, readUtf8 } from "./msgpack_text.ts";

const HIGHEST_INDEX = 2 ** 32 - 2;
const NO_BYTES: Uint8Array = new Uint8Array(0);
/** Floats are copied here, which is cheaper than making a DataView on each input. */
const floatBytes = new Uint8Array(8);
const floatView = new DataView(floatBytes.buffer);

/** A reusable decoder. It runs no user code, and what it returns shares no memory with its input. */
export class MsgpackReader {
  #bytes = NO_BYTES;
  #position = 0;
  #elements = 0;

  /** Decodes exactly one value, or throws a `Refusal`. */
  unpack(bytes: Uint8Array): unknown {
    checkSize(bytes.length);
    this.#bytes = bytes;
    this.#position = this.#elements = 0;
    try {
      const value = this.#value(1);
      if (this.#position !== bytes.length) throw malformed("bytes follow its end");
      return value;
    } finally {
      this.#bytes = NO_BYTES;
    }
  }

  #value(depth: number): unknown {
    const head = this.#uint8();
    if (head < Head.fixmap) return head;
    if (head < Head.fixarray) return this.#record(head - Head.fixmap, depth);
    if (head < Head.fixstr) return this.#array(head - Head.fixarray, depth);
    if (head < Head.nil) return this.#string(head - Head.fixstr);
    if (head >= Head.negativeFixint) return head - 0x100;
    switch (head) {
      case Head.nil:
        return null;
      case Head.false:
        return false;
      case Head.true:
        return true;
      case Head.float64:
        return this.#float(8).getFloat64(0);
      case Head.float32:
        return this.#float(4).getFloat32(0);
      case Head.uint8:
      case Head.uint16:
      case Head.uint32:
        return this.#sized(head - Head.uint8);
      case Head.uint64:
        return integer64(this.#uint32(), this.#uint32());
      case Head.int8:
        return this.#uint8() << 24 >> 24;
      case Head.int16:
        return this.#uint16() << 16 >> 16;
      case Head.int32:
        return this.#uint32() | 0;
      case Head.int64:
        return integer64(this.#uint32() | 0, this.#uint32());
      case Head.str8:
      case Head.str16:
      case Head.str32:
        return this.#string(this.#sized(head - Head.str8));
      case Head.bin8:
      case Head.bin16:
      case Head.bin32:
        return this.#copy(this.#sized(head - Head.bin8));
      case Head.array16:
      case Head.array32:
        return this.#array(this.#count(head, Head.fixarray, Head.array16), depth);
      case Head.map16:
      case Head.map32:
        return this.#record(this.#count(head, Head.fixmap, Head.map16), depth);
      case Head.ext8:
      case Head.ext16:
      case Head.ext32:
        return this.#extension(this.#sized(head - Head.ext8), depth);
      case Head.fixext1:
      case Head.fixext2:
      case Head.fixext4:
      case Head.fixext8:
      case Head.fixext16:
        return this.#extension(1 << (head - Head.fixext1), depth);
      default:
        throw malformed("it holds the reserved byte 0xc1");
    }
  }

  #string(sizeBytes: number): string {
    return readUtf8(this.#bytes, this.#take(sizeBytes), sizeBytes);
  }

  #array(count: number, depth: number): unknown[] {
    this.#open(count, depth);
    const items = new Array(count);
    for (let i = 0; i < count; i++) items[i] = this.#value(depth + 1);
    return items;
  }

  #record(count: number, depth: number): Record<string, unknown> {
    this.#open(count, depth);
    const record: Record<string, unknown> = {};
    let isSparse = false;
    for (let i = 0; i < count; i++) {
      const key = this.#key(depth + 1);
      checkKey(key);
      if (!isSparse && startsWithDigit(key)) {
        makeSparse(record);
        isSparse = true;
      }
      record[key] = this.#value(depth + 1);
    }
    return record;
  }

  #key(depth: number): string {
    const sizeBytes = this.#bytes[this.#position] - Head.fixstr;
    if (sizeBytes >= 0 && sizeBytes < 32) return readKey(this.#bytes, this.#take(1 + sizeBytes) + 1, sizeBytes);
    const key = this.#value(depth);
    if (typeof key !== "string" && typeof key !== "number") throw malformed("a key is neither a string nor a number");
    return String(key);
  }

  #extension(sizeBytes: number, depth: number): unknown {
    const type = this.#uint8();
    const end = this.#position + sizeBytes;
    if (end > this.#bytes.length) throw truncated();
    const value = this.#extensionBody(type, sizeBytes, depth);
    if (this.#position !== end) throw malformed(`an extension of type ${type << 24 >> 24} has the wrong size`);
    return value;
  }

  #extensionBody(type: number, sizeBytes: number, depth: number): unknown {
    switch (type) {
      case Extension.undefined:
        this.#take(1);
        return undefined;
      case Extension.invalidDate:
        this.#take(1);
        return new Date(NaN);
      case Extension.timestamp:
        return this.#date(sizeBytes);
      case Extension.bigint:
        return this.#bigint(sizeBytes - 1);
      case Extension.map:
        return this.#map(this.#count(this.#uint8(), Head.fixmap, Head.map16), depth);
      case Extension.set:
        return new Set(this.#array(this.#count(this.#uint8(), Head.fixarray, Head.array16), depth));
      case Extension.utf16:
        if (sizeBytes % 2 !== 0) throw malformed("a UTF-16 string ends in half a unit");
        return readUtf16(this.#bytes, this.#take(sizeBytes), sizeBytes);
      case Extension.binary:
        return this.#binary(sizeBytes - 1);
      default:
        throw malformed(`the extension type ${type << 24 >> 24} is unknown`);
    }
  }

  #map(count: number, depth: number): Map<unknown, unknown> {
    this.#open(count, depth);
    const map = new Map<unknown, unknown>();
    for (let i = 0; i < count; i++) map.set(this.#value(depth + 1), this.#value(depth + 1));
    return map;
  }

  #date(sizeBytes: number): Date {
    const first = this.#uint32();
    if (sizeBytes === 4) return new Date(first * 1000);
    const nanoseconds = sizeBytes === 8 ? first >>> 2 : first;
    const seconds = (sizeBytes === 8 ? first & 3 : this.#uint32() | 0) * 2 ** 32 + this.#uint32();
    const date = new Date(seconds * 1000 + Math.floor(nanoseconds / 1e6));
    if (nanoseconds >= 1e9 || Number.isNaN(date.getTime())) throw malformed("a timestamp is out of range");
    return date;
  }

  #bigint(sizeBytes: number): bigint {
    if (sizeBytes > MAX_BIGINT_BYTES) {
      throw new Refusal("too-large", `a bigint takes over ${MAX_BIGINT_BYTES} bytes; send it as a Uint8Array`);
    }
    const sign = this.#uint8();
    if (sizeBytes < 1 || sign > 1) throw malformed("a bigint lacks its sign or its digits");
    const magnitude = BigInt("0x" + readHex(this.#bytes, this.#take(sizeBytes), sizeBytes));
    return sign === 1 ? -magnitude : magnitude;
  }

  #binary(sizeBytes: number): ArrayBuffer | ArrayBufferView {
    const type = BINARY_TYPES[this.#uint8()];
    if (type === undefined || sizeBytes < 0) throw malformed("a typed array is of an unknown class");
    if ("BYTES_PER_ELEMENT" in type && sizeBytes % type.BYTES_PER_ELEMENT !== 0) {
      throw malformed("a typed array ends in part of an element");
    }
    const { buffer } = this.#copy(sizeBytes);
    return type === ArrayBuffer ? buffer : new (type as new (buffer: ArrayBuffer) => ArrayBufferView)(buffer);
  }

  /** Each element has a byte of its own, so the counts of all levels together cannot exceed the input's length. */
  #open(count: number, depth: number): void {
    this.#elements += count;
    checkContainer(depth, this.#elements);
    if (count > this.#bytes.length - this.#position || this.#elements > this.#bytes.length) throw truncated();
  }

  #count(head: number, fixHead: number, head16: number): number {
    if ((head & 0xf0) === fixHead) return head - fixHead;
    if (head === head16) return this.#uint16();
    if (head === head16 + 1) return this.#uint32();
    throw malformed("a Map or Set has the wrong kind of body");
  }

  /** Not `slice`, which on a Buffer makes a view. */
  #copy(sizeBytes: number): Uint8Array<ArrayBuffer> {
    const at = this.#take(sizeBytes);
    return new Uint8Array(this.#bytes.subarray(at, at + sizeBytes));
  }

  #float(sizeBytes: number): DataView {
    const at = this.#take(sizeBytes);
    for (let i = 0; i < sizeBytes; i++) floatBytes[i] = this.#bytes[at + i];
    return floatView;
  }

  /** Reads the first, second or third of the forms with 8, 16 and 32 bits. */
  #sized(form: number): number {
    return form === 0 ? this.#uint8() : form === 1 ? this.#uint16() : this.#uint32();
  }

  #uint8(): number {
    return this.#bytes[this.#take(1)];
  }

  #uint16(): number {
    const at = this.#take(2);
    return this.#bytes[at] << 8 | this.#bytes[at + 1];
  }

  #uint32(): number {
    const at = this.#take(4);
    const bytes = this.#bytes;
    return (bytes[at] << 24 | bytes[at + 1] << 16 | bytes[at + 2] << 8 | bytes[at + 3]) >>> 0;
  }

  /** Moves past `sizeBytes` and returns where they start. */
  #take(sizeBytes: number): number {
    const at = this.#position;
    if (sizeBytes > this.#bytes.length - at) throw truncated();
    this.#position = at + sizeBytes;
    return at;
  }
}

function startsWithDigit(key: string): boolean {
  const unit = key.charCodeAt(0);
  return unit >= 0x30 && unit <= 0x39;
}

/**
 * Engines keep small integer keys in an array, so the six bytes of `{ 999: 1 }` would take some 10 kB. An object that
 * has once held the highest index keeps them in a table instead.
 */
function makeSparse(record: Record<string, unknown>): void {
  record[HIGHEST_INDEX] = 0;
  delete record[HIGHEST_INDEX];
}

/** Other implementations write integers that a number would round. Those become bigints. */
function integer64(high: number, low: number): number | bigint {
  const value = high * 2 ** 32 + low;
  return Number.isSafeInteger(value) ? value : (BigInt(high) << 32n) + BigInt(low);
}

function truncated(): Refusal {
  return malformed("it claims more than its bytes hold");
}

function malformed(what: string): Refusal {
  return new Refusal("invalid-data", `${what}; check that the sender uses this codec`);
}
