import { msgpack } from "../../codec/msgpack.ts";
import { hashBytes, hashText } from "../common/hash.ts";
import { type Amendments, SHARE_BYTES } from "./tally.ts";

const LONGEST_NUMBER_BYTES = 9;

/** Stands for the value of an entry that this member's schema refuses. */
export const REFUSED: unique symbol = Symbol("refused");

/** Stands for a value that the schema has accepted, and that is made again when it is first read. */
export const UNREAD: unique symbol = Symbol("unread");

/** Where an encoded value lies. The entries of a slice share its buffer, since a view for each takes 100 bytes more. */
export interface Stored {
  readonly buffer: Uint8Array;
  readonly start: number;
  readonly end: number;
}

/** What an entry and a tombstone have in common. Stamps are in the map's time, and 0 while it has no clock. */
export interface KeyRecord {
  readonly key: string;
  readonly owner: string | undefined;
  readonly position: number;
  /** The stamp of the last write that set or deleted the key. Each is later than the one before. */
  readonly written: number;
  /** Rises with every write to the copy, so it tells which entry has gone unused for longest. */
  readonly used: number;
  readonly amendments: Amendments | undefined;
}

/** An entry as it travels. */
export interface BareEntry extends KeyRecord, Stored {
  /** The position since which the key has had an entry. */
  readonly born: number;
  /** The time at which it expires. */
  readonly deadline: number | undefined;
}

/** One write to a key. What is replicated of it never changes, so a list of entries is a snapshot. */
export interface MapEntry<V = unknown> extends BareEntry {
  readonly hash: number;
  /** What this member's schema makes of the bytes. It is not replicated. */
  value: V | typeof REFUSED | typeof UNREAD;
  /** Its places in the heaps of the one copy that it belongs to. */
  deadlineIndex: number;
  useIndex: number;
}

/** What was written beside an older member has no stamps. */
export const UNSTAMPED = { born: 0, written: 0, used: 0, amendments: undefined, deadline: undefined } as const;

export function makeEntry<V>(bare: BareEntry, value: MapEntry<V>["value"], hash: number = hashOf(bare)): MapEntry<V> {
  const { key, buffer, start, end, owner, position, born, written, used, amendments, deadline } = bare;
  // With every field named, so that all entries have one shape for the engine to optimise for.
  return {
    key,
    buffer,
    start,
    end,
    owner,
    position,
    born,
    written,
    used,
    amendments,
    deadline,
    hash,
    value,
    deadlineIndex: 0,
    useIndex: 0,
  };
}

export function hashOf({ key, buffer, start, end, owner }: BareEntry): number {
  return hashBytes(buffer, start, end, owner === undefined ? hashText(key) : hashText(owner, hashText(key)));
}

/** The stamp of the write that a key's increments are added to. */
export function baseStampOf({ written, amendments }: KeyRecord): number {
  return Math.max(written, amendments?.replaced ?? 0);
}

/** The stamp of the last write to a key's value, of any kind. */
export function lastStampOf(record: KeyRecord): number {
  return Math.max(baseStampOf(record), record.amendments?.shares.at(-1)?.at ?? 0);
}

export function isOverdue({ deadline }: BareEntry, time: number): boolean {
  return deadline !== undefined && deadline <= time;
}

/** Nothing if the value is no number. */
export function numberIn(stored: Stored): number | undefined {
  const value = stored.end - stored.start <= LONGEST_NUMBER_BYTES ? msgpack.decode(bytesOf(stored)) : undefined;
  return typeof value === "number" ? value : undefined;
}

export function whole(buffer: Uint8Array): Stored {
  return { buffer, start: 0, end: buffer.length };
}

export function bytesOf({ buffer, start, end }: Stored): Uint8Array {
  return end - start === buffer.length ? buffer : buffer.subarray(start, end);
}

export function sameBytes(one: Stored, other: Stored): boolean {
  if (one === other) return true;
  const length = one.end - one.start;
  if (length !== other.end - other.start) return false;
  for (let i = 0; i < length; i++) if (one.buffer[one.start + i] !== other.buffer[other.start + i]) return false;
  return true;
}

/** What an entry counts for against a map's capacity. A UTF-16 unit of the key takes up to three bytes when encoded. */
export function sizeOf({ key, start, end, amendments }: BareEntry): number {
  return 3 * key.length + end - start + SHARE_BYTES * (amendments?.shares.length ?? 0);
}

export function isReadable<V>(entry: MapEntry<V> | undefined): entry is MapEntry<V> & { value: V | typeof UNREAD } {
  return entry !== undefined && entry.value !== REFUSED;
}
