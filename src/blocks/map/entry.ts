import { hashBytes, hashText } from "../common/hash.ts";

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

/** One write to a key. What is replicated of it never changes, so a list of entries is a snapshot. */
export interface MapEntry<V = unknown> extends Stored {
  readonly key: string;
  readonly owner: string | undefined;
  readonly position: number;
  readonly hash: number;
  /** What this member's schema makes of the bytes. It alone is not replicated. */
  value: V | typeof REFUSED | typeof UNREAD;
}

/** An entry as it travels. */
export type BareEntry = Omit<MapEntry, "hash" | "value">;

export function makeEntry<V>(
  { key, buffer, start, end, owner }: Omit<BareEntry, "position">,
  position: number,
  value: MapEntry<V>["value"],
): MapEntry<V> {
  const hash = hashBytes(buffer, start, end, owner === undefined ? hashText(key) : hashText(owner, hashText(key)));
  return { key, buffer, start, end, owner, position, hash, value };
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
export function sizeOf(key: string, { start, end }: Stored): number {
  return 3 * key.length + end - start;
}

export function isReadable<V>(entry: MapEntry<V> | undefined): entry is MapEntry<V> & { value: V | typeof UNREAD } {
  return entry !== undefined && entry.value !== REFUSED;
}
