/** Writes a value as MessagePack in one pass, into a buffer that the next value reuses. */

import { writeHex } from "../base/hex.ts";
import {
  checkContainer,
  checkKey,
  checkSize,
  MAX_BIGINT_BYTES,
  MAX_VALUE_BYTES,
  propertyStep,
  Refusal,
  within,
} from "./limits.ts";
import { BINARY_TYPES, Extension, Head } from "./msgpack_format.ts";
import { describeType, isBinary, isBytes, isDate, isMap, isRecord, isSet } from "./records.ts";

const INITIAL_BYTES = 4096;
/** A buffer that has grown past this is let go after its value. A state's chunks and a link's batches stay below it. */
const RETAINED_BYTES = 2 * 1024 * 1024;
/** Up to this length, a loop over ASCII beats a call to the runtime's encoder. */
const SHORT_TEXT_LENGTH = 64;
/** Past this length, reserving the worst case of three bytes a character costs more than a copy. */
const LONG_TEXT_LENGTH = 16 * 1024;
const LONE_SURROGATE = /\p{Surrogate}/u;

const utf8 = new TextEncoder();

/** A reusable encoder. */
export class MsgpackWriter {
  #bytes = new Uint8Array(INITIAL_BYTES);
  #buffer = this.#bytes.buffer;
  #view = new DataView(this.#buffer);
  #position = 0;
  #elements = 0;
  #busy = false;

  /** Encodes a value, or throws a `Refusal`. The result is a view that the next call overwrites. */
  pack(value: unknown): Uint8Array {
    // A getter of the value being written may itself encode something.
    if (this.#busy) return new MsgpackWriter().pack(value);
    this.#busy = true;
    this.#position = this.#elements = 0;
    try {
      this.#value(value, 1);
      return new Uint8Array(this.#buffer, 0, this.#position);
    } finally {
      this.#busy = false;
      if (this.#bytes.length > RETAINED_BYTES) this.#adopt(new Uint8Array(INITIAL_BYTES));
    }
  }

  #value(value: unknown, depth: number): void {
    if (typeof value === "string") this.#string(value);
    else if (typeof value === "number") this.#number(value);
    else if (typeof value === "boolean") this.#byte(value ? Head.true : Head.false);
    else if (value === null) this.#byte(Head.nil);
    else if (typeof value === "object") this.#object(value, depth);
    else if (value === undefined) this.#marker(Extension.undefined);
    else if (typeof value === "bigint") this.#bigint(value);
    else throw new Refusal("invalid-data", `${describeType(value)} cannot be sent; leave it out`);
  }

  #object(value: object, depth: number): void {
    if (Array.isArray(value)) this.#array(value, depth);
    else if (isRecord(value)) this.#record(value, depth);
    else if (isBytes(value)) this.#bin(value);
    else if (isDate(value)) this.#date(value.getTime());
    else if (isMap(value) || isSet(value)) this.#collection(value, depth);
    else this.#binary(value);
  }

  #number(value: number): void {
    if (value >>> 0 === value && !Object.is(value, -0)) {
      if (value < 0x80) this.#byte(value);
      else this.#sized(Head.uint8, value);
    } else if (value < 0 && (value | 0) === value) {
      if (value >= -0x20) this.#byte(value);
      else if (value >= -0x80) this.#head8(Head.int8, value);
      else if (value >= -0x8000) this.#head16(Head.int16, value);
      else this.#head32(Head.int32, value);
    } else if (value !== 0 && Number.isSafeInteger(value)) {
      this.#byte(value < 0 ? Head.int64 : Head.uint64);
      this.#int64(value);
    } else {
      const at = this.#claim(9);
      this.#bytes[at] = Head.float64;
      this.#view.setFloat64(at + 1, value);
    }
  }

  #string(text: string): void {
    if (text.length <= SHORT_TEXT_LENGTH && this.#ascii(text)) return;
    if (LONE_SURROGATE.test(text)) return this.#utf16(text);
    const worstBytes = 5 + 3 * text.length;
    if (text.length > LONG_TEXT_LENGTH || this.#position + worstBytes > MAX_VALUE_BYTES) {
      const encoded = utf8.encode(text);
      this.#stringHead(encoded.length);
      return this.#append(encoded);
    }
    // The text goes where it belongs if it is ASCII, and moves if its size turns out to need a longer head.
    const start = this.#claim(worstBytes);
    const guess = start + stringHeadBytes(text.length);
    const { written } = utf8.encodeInto(text, new Uint8Array(this.#buffer, guess, 3 * text.length));
    const body = start + stringHeadBytes(written);
    if (body !== guess) this.#bytes.copyWithin(body, guess, guess + written);
    this.#position = start;
    this.#stringHead(written);
    this.#position += written;
  }

  /** Writes nothing, and returns false, unless the text is all ASCII. */
  #ascii(text: string): boolean {
    const start = this.#position;
    const length = text.length;
    this.#stringHead(length);
    const at = this.#claim(length);
    const bytes = this.#bytes;
    for (let i = 0; i < length; i++) {
      const unit = text.charCodeAt(i);
      if (unit >= 0x80) {
        this.#position = start;
        return false;
      }
      bytes[at + i] = unit;
    }
    return true;
  }

  #stringHead(sizeBytes: number): void {
    if (sizeBytes < 32) this.#byte(Head.fixstr | sizeBytes);
    else this.#sized(Head.str8, sizeBytes);
  }

  #utf16(text: string): void {
    const at = this.#extension(Extension.utf16, 2 * text.length);
    for (let i = 0; i < text.length; i++) this.#view.setUint16(at + 2 * i, text.charCodeAt(i));
  }

  #bigint(value: bigint): void {
    const digits = (value < 0n ? -value : value).toString(16);
    const sizeBytes = Math.ceil(digits.length / 2);
    if (sizeBytes > MAX_BIGINT_BYTES) {
      throw new Refusal("too-large", `the bigint takes over ${MAX_BIGINT_BYTES} bytes; send it as a Uint8Array`);
    }
    const at = this.#extension(Extension.bigint, 1 + sizeBytes);
    this.#bytes[at] = value < 0n ? 1 : 0;
    writeHex(this.#bytes, at + 1, digits.padStart(2 * sizeBytes, "0"));
  }

  #date(timeMs: number): void {
    if (Number.isNaN(timeMs)) return this.#marker(Extension.invalidDate);
    const seconds = Math.floor(timeMs / 1000);
    const nanoseconds = (timeMs - seconds * 1000) * 1e6;
    if (seconds >= 0 && seconds < 2 ** 32) {
      const at = this.#extension(Extension.timestamp, 8);
      this.#view.setUint32(at, nanoseconds * 4);
      this.#view.setUint32(at + 4, seconds);
    } else {
      this.#head8(Head.ext8, 12);
      this.#head32(Extension.timestamp, nanoseconds);
      this.#int64(seconds);
    }
  }

  #bin(bytes: Uint8Array): void {
    this.#sized(Head.bin8, bytes.length);
    this.#append(bytes);
  }

  #binary(value: object): void {
    const index = BINARY_TYPES.findIndex((type) => isBinary(value, type));
    if (index < 0) {
      throw new Refusal("invalid-data", `${describeType(value)} would lose its content; convert it to plain data`);
    }
    const content = ArrayBuffer.isView(value)
      ? new Uint8Array(value.buffer, value.byteOffset, value.byteLength)
      : new Uint8Array(value as ArrayBuffer);
    const at = this.#extension(Extension.binary, 1 + content.length);
    this.#bytes[at] = index;
    this.#bytes.set(content, at + 1);
  }

  #array(items: unknown[], depth: number): void {
    const count = items.length;
    this.#open(Head.fixarray, Head.array16, count, depth);
    let i = 0;
    try {
      for (; i < count; i++) this.#value(items[i], depth + 1);
    } catch (thrown) {
      throw within(thrown, items, `[${i}]`);
    }
  }

  #record(record: Record<string, unknown>, depth: number): void {
    const keys = Object.keys(record);
    this.#open(Head.fixmap, Head.map16, keys.length, depth);
    let i = 0;
    try {
      for (; i < keys.length; i++) {
        const key = keys[i];
        checkKey(key);
        this.#string(key);
        this.#value(record[key], depth + 1);
      }
    } catch (thrown) {
      throw within(thrown, record, propertyStep(keys[i]));
    }
  }

  #collection(collection: Map<unknown, unknown> | Set<unknown>, depth: number): void {
    const hasKeys = isMap(collection);
    const count = collection.size;
    // The body's size is known only at its end, so the head takes the widest form and is filled in then.
    this.#head32(Head.ext32, 0);
    this.#byte(hasKeys ? Extension.map : Extension.set);
    const body = this.#position;
    if (hasKeys) this.#open(Head.fixmap, Head.map16, count, depth);
    else this.#open(Head.fixarray, Head.array16, count, depth);
    let seen = 0;
    for (const [key, value] of collection.entries()) {
      if (++seen > count) break;
      let part = "keys";
      try {
        if (hasKeys) this.#value(key, depth + 1);
        part = "values";
        this.#value(value, depth + 1);
      } catch (thrown) {
        const isNamed = hasKeys && part === "values" && typeof key === "string" && key.length <= 40;
        throw within(thrown, collection, isNamed ? `.get(${JSON.stringify(key)})` : `.${part}()[${seen - 1}]`);
      }
    }
    if (seen !== count) throw new Refusal("invalid-data", "a getter changed it while it was read; send a copy");
    this.#view.setUint32(body - 5, this.#position - body);
  }

  #open(fixHead: number, head16: number, count: number, depth: number): void {
    checkContainer(depth, this.#elements += count);
    if (count < 16) this.#byte(fixHead | count);
    else if (count <= 0xffff) this.#head16(head16, count);
    else this.#head32(head16 + 1, count);
  }

  #marker(type: number): void {
    const at = this.#extension(type, 1);
    this.#bytes[at] = 0;
  }

  /** Writes an extension's head, and returns where its body goes. */
  #extension(type: number, sizeBytes: number): number {
    const isFixed = sizeBytes <= 16 && (sizeBytes & (sizeBytes - 1)) === 0;
    if (isFixed) this.#byte(Head.fixext1 + 31 - Math.clz32(sizeBytes));
    else this.#sized(Head.ext8, sizeBytes);
    this.#byte(type);
    return this.#claim(sizeBytes);
  }

  /** Writes the shortest of three forms whose heads are consecutive: 8, 16 and 32 bits. */
  #sized(head8: number, value: number): void {
    if (value <= 0xff) this.#head8(head8, value);
    else if (value <= 0xffff) this.#head16(head8 + 1, value);
    else this.#head32(head8 + 2, value);
  }

  #byte(value: number): void {
    const at = this.#claim(1);
    this.#bytes[at] = value;
  }

  #head8(head: number, value: number): void {
    const at = this.#claim(2);
    this.#bytes[at] = head;
    this.#bytes[at + 1] = value;
  }

  #head16(head: number, value: number): void {
    const at = this.#claim(3);
    this.#bytes[at] = head;
    this.#view.setUint16(at + 1, value);
  }

  #head32(head: number, value: number): void {
    const at = this.#claim(5);
    this.#bytes[at] = head;
    this.#view.setUint32(at + 1, value);
  }

  #int64(value: number): void {
    const at = this.#claim(8);
    this.#view.setInt32(at, Math.floor(value / 2 ** 32));
    this.#view.setUint32(at + 4, value >>> 0);
  }

  #append(bytes: Uint8Array): void {
    const at = this.#claim(bytes.length);
    this.#bytes.set(bytes, at);
  }

  /** Moves past `sizeBytes` and returns where they start. It may replace the buffer, so read `#bytes` only after it. */
  #claim(sizeBytes: number): number {
    const at = this.#position;
    if ((this.#position = at + sizeBytes) > this.#bytes.length) this.#grow();
    return at;
  }

  #grow(): void {
    checkSize(this.#position);
    const wantedBytes = Math.max(2 * this.#bytes.length, this.#position + INITIAL_BYTES);
    const larger = new Uint8Array(Math.min(wantedBytes, MAX_VALUE_BYTES));
    larger.set(this.#bytes);
    this.#adopt(larger);
  }

  #adopt(bytes: Uint8Array<ArrayBuffer>): void {
    this.#bytes = bytes;
    this.#buffer = bytes.buffer;
    this.#view = new DataView(bytes.buffer);
  }
}

function stringHeadBytes(sizeBytes: number): number {
  return sizeBytes < 32 ? 1 : sizeBytes <= 0xff ? 2 : sizeBytes <= 0xffff ? 3 : 5;
}
