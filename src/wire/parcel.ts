/**
 * A parcel is a run of messages from one sender, in one scope and lane, that the protocol moves as a whole.
 *
 *     parcel   header length (2)  lane (1)  cost (4)  scope (text)  [route]  [later fields]  record...
 *     route    reach (1)  number (varint)  site (text)  member (text)
 *     record   flags (1)  [number (varint)]  [type (text)]  [extras (bytes)]  payload (bytes)
 *
 * `text` and `bytes` are a varint length and then the content. A record leaves out its number when that is the last one
 * plus one, and its type when that is the last one, so a message in a stream takes two bytes more than its payload.
 * The top bit of `lane` says that there is a route header, and the top bit of `reach` that the parcel is loose.
 */
import { copyBytes, type Memory } from "../base/bytes.ts";
import { MusterError } from "../base/errors.ts";
import { readKey } from "../codec/msgpack_text.ts";
import { readUint, writeUint } from "./frame.ts";
import { costOf, type Encoding, type Lane, type MessageKind, type MessageRecord } from "./message.ts";
import type { RouteHeader, RouteKind } from "./route.ts";

const KIND_MASK = 0b111;
const ENCODING_SHIFT = 3;
const HAS_NUMBER = 32;
const HAS_TYPE = 64;
const HAS_EXTRAS = 128;
const HAS_ROUTE = 128;
const IS_LOOSE = 128;
const FIXED_HEADER_BYTES = 7;
/** A record's flags and four varints. */
const MOST_FRAMING_BYTES = 1 + 8 + 3 * 5;
const FIRST_BUFFER_BYTES = 512;
const KEPT_BUFFER_BYTES = 256 * 1024;

const encoder = new TextEncoder();

/** Appends messages into one buffer. It can be used for one parcel after another. */
export class ParcelWriter {
  /** The parcel's size so far. */
  length = 0;
  /** The credit that its messages cost. */
  cost = 0;
  #buffer: Uint8Array = new Uint8Array(FIRST_BUFFER_BYTES);
  #nextNumber = -1;
  #type: string | undefined;

  /** The most that `record` could add to a parcel. */
  static sizeOf({ type, extras, payload }: MessageRecord): number {
    return MOST_FRAMING_BYTES + 3 * type.length + (extras?.length ?? 0) + payload.length;
  }

  begin(scope: string, lane: Lane, route?: RouteHeader): void {
    const textLength = scope.length + (route ? route.site.length + route.member.length : 0);
    this.length = this.cost = 0;
    this.#nextNumber = -1;
    this.#type = undefined;
    const buffer = this.#reserve(FIXED_HEADER_BYTES + MOST_FRAMING_BYTES + 3 * textLength);
    let at = writeText(buffer, FIXED_HEADER_BYTES, scope);
    if (route) {
      buffer[at++] = route.loose ? route.reach | IS_LOOSE : route.reach;
      at = writeVarint(buffer, at, route.number);
      at = writeText(buffer, at, route.site);
      at = writeText(buffer, at, route.member);
    }
    writeUint(buffer, 0, 2, this.length = at);
    buffer[2] = route ? lane | HAS_ROUTE : lane;
  }

  /** Adds a record, unless that might take the parcel past `limitBytes`. */
  append(record: MessageRecord, limitBytes?: number): boolean {
    const { type, number, extras } = record;
    let at = this.length;
    const mostBytes = at + ParcelWriter.sizeOf(record);
    if (limitBytes !== undefined && mostBytes > limitBytes) return false;
    const buffer = this.#reserve(mostBytes);
    const flagsAt = at++;
    buffer[flagsAt] = record.kind | record.encoding << ENCODING_SHIFT;
    if (number !== this.#nextNumber || type !== this.#type || extras) at = this.#describe(record, flagsAt);
    this.length = writeBytes(buffer, at, record.payload);
    this.#nextNumber = number + 1;
    this.cost += costOf(record);
    return true;
  }

  /** Ends the parcel and gives its bytes away, in `memory` if there is one. */
  finish(memory?: Memory): Uint8Array {
    const buffer = this.#buffer;
    writeUint(buffer, 3, 4, this.cost);
    const bytes = buffer.subarray(0, this.length);
    if (buffer.length <= KEPT_BUFFER_BYTES) return copyBytes(bytes, memory);
    this.#buffer = new Uint8Array(FIRST_BUFFER_BYTES);
    return bytes;
  }

  /** Ends the parcel and gives it away where it was written, without a copy. The next one is written into `buffer`. */
  exchange(buffer: Uint8Array): Uint8Array {
    const full = this.#buffer;
    writeUint(full, 3, 4, this.cost);
    this.#buffer = buffer;
    return full.subarray(0, this.length);
  }

  /** Writes the fields that the record before does not imply, and returns where they end. */
  #describe({ type, number, extras }: MessageRecord, flagsAt: number): number {
    const buffer = this.#buffer;
    const numbered = number !== this.#nextNumber;
    const typed = type !== this.#type;
    let at = flagsAt + 1;
    buffer[flagsAt] |= (numbered ? HAS_NUMBER : 0) | (typed ? HAS_TYPE : 0) | (extras ? HAS_EXTRAS : 0);
    if (numbered) at = writeVarint(buffer, at, number);
    if (typed) at = writeText(buffer, at, this.#type = type);
    return extras ? writeBytes(buffer, at, extras) : at;
  }

  #reserve(totalBytes: number): Uint8Array {
    const buffer = this.#buffer;
    if (totalBytes <= buffer.length) return buffer;
    this.#buffer = new Uint8Array(Math.max(totalBytes, Math.min(2 * buffer.length, KEPT_BUFFER_BYTES)));
    this.#buffer.set(buffer.subarray(0, this.length));
    return this.#buffer;
  }
}

/** Like the next two, it returns the offset after what it wrote. */
function writeVarint(buffer: Uint8Array, at: number, value: number): number {
  for (; value >= 128; value = Math.floor(value / 128)) buffer[at++] = value & 127 | 128;
  buffer[at] = value;
  return at + 1;
}

function writeBytes(buffer: Uint8Array, at: number, bytes: Uint8Array): number {
  const { length } = bytes;
  at = writeVarint(buffer, at, length);
  buffer.set(bytes, at);
  return at + length;
}

function writeText(buffer: Uint8Array, start: number, text: string): number {
  let at = writeVarint(buffer, start, text.length);
  for (let i = 0; i < text.length; i++) {
    const code = text.charCodeAt(i);
    if (code >= 128) return writeBytes(buffer, start, encoder.encode(text));
    buffer[at++] = code;
  }
  return at;
}

const NOTHING: Uint8Array = new Uint8Array();

/** A cursor over a parcel: after each `next` it is the current record, whose payload is a view on the parcel's bytes. */
export class ParcelReader implements MessageRecord {
  readonly scope: string;
  readonly lane: Lane;
  /** The credit that the sender charged for the whole parcel. */
  readonly cost: number;
  /** Present if the parcel is for other sites, or comes from one. */
  readonly route: RouteHeader | undefined;
  kind: MessageKind = 0;
  type = "";
  number = 0;
  encoding: Encoding = 0;
  extras: Uint8Array | undefined;
  payload: Uint8Array = NOTHING;
  #bytes: Uint8Array;
  // Read once: they are slow getters, and `subarray` is slower than the constructor.
  #buffer: ArrayBufferLike;
  #base: number;
  readonly #end: number;
  #offset = FIXED_HEADER_BYTES;

  /** Throws a `protocol` error for a malformed header. */
  constructor(bytes: Uint8Array) {
    this.#bytes = bytes;
    this.#buffer = bytes.buffer;
    this.#base = bytes.byteOffset;
    this.#end = bytes.length;
    this.scope = this.#text();
    this.lane = (bytes[2] & ~HAS_ROUTE) as Lane;
    this.route = bytes[2] & HAS_ROUTE ? this.#route() : undefined;
    this.cost = readUint(bytes, 3, 4);
    const headerBytes = readUint(bytes, 0, 2);
    if (headerBytes < this.#offset || headerBytes > bytes.length) throw malformed();
    this.#offset = headerBytes;
  }

  /** Moves to the next record, if there is one. Throws a `protocol` error for one that is cut short. */
  next(): boolean {
    if (this.#offset >= this.#end) return false;
    const flags = this.#bytes[this.#offset++];
    this.kind = (flags & KIND_MASK) as MessageKind;
    this.encoding = (flags >> ENCODING_SHIFT & 0b11) as Encoding;
    this.number = flags & HAS_NUMBER ? this.#varint() : this.number + 1;
    if (flags & HAS_TYPE) this.type = this.#text();
    this.extras = flags & HAS_EXTRAS ? this.#view() : undefined;
    this.payload = this.#view();
    return true;
  }

  get bytes(): Uint8Array {
    return this.#bytes;
  }

  /** Goes on in a copy of the parcel, so that the views of this record and of later ones outlive the original. */
  moveTo(bytes: Uint8Array): void {
    const base = this.#base;
    const moved = ({ byteOffset, length }: Uint8Array) => bytes.subarray(byteOffset - base, byteOffset - base + length);
    this.#bytes = bytes;
    this.#buffer = bytes.buffer;
    this.#base = bytes.byteOffset;
    if (this.payload !== NOTHING) this.payload = moved(this.payload);
    this.extras &&= moved(this.extras);
  }

  #route(): RouteHeader {
    const flags = this.#bytes[this.#offset++];
    const reach = (flags & ~IS_LOOSE) as RouteKind;
    return { reach, loose: flags >= IS_LOOSE, number: this.#varint(), site: this.#text(), member: this.#text() };
  }

  #varint(): number {
    const first = this.#bytes[this.#offset];
    if (first < 128) {
      this.#offset++;
      return first;
    }
    let value = 0;
    for (let scale = 1; scale <= 2 ** 49 && this.#offset < this.#end; scale *= 128) {
      const byte = this.#bytes[this.#offset++];
      if (byte < 128) return value + byte * scale;
      value += (byte - 128) * scale;
    }
    throw malformed();
  }

  /** Steps over a length and its content, and returns the length. */
  #skip(): number {
    const length = this.#varint();
    if (length > this.#end - this.#offset) throw malformed();
    this.#offset += length;
    return length;
  }

  #view(): Uint8Array {
    const length = this.#skip();
    return new Uint8Array(this.#buffer, this.#base + this.#offset - length, length);
  }

  #text(): string {
    const length = this.#skip();
    if (length > 0xffff) throw malformed();
    try {
      return readKey(this.#bytes, this.#offset - length, length);
    } catch {
      throw malformed();
    }
  }
}

function malformed(): MusterError {
  return new MusterError("protocol", `A message is cut short: it is malformed, or longer than "limits.messageBytes"`);
}
