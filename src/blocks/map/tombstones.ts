import { type BareEntry, hashOf, type KeyRecord, lastStampOf, type MapEntry } from "./entry.ts";
import { type Amendments, NO_AMENDMENTS, SHARE_BYTES } from "./tally.ts";

/**
 * What is remembered of a key that has no entry: the last write to it. With an `owner` that write stored an entry, which
 * went with its owner.
 */
export interface Tombstone extends KeyRecord {
  /** That write stored an entry, which has expired or been evicted. */
  readonly lapsed: boolean;
  readonly rank: number;
}

/** A _rank_ decides between two writes with one stamp. An entry's is its hash, and a deletion's is above all those. */
export const DELETION_RANK: number = 2 ** 32;

export function rankOf(record: BareEntry | MapEntry | Tombstone): number {
  if ("rank" in record) return record.rank;
  return record.amendments?.base?.rank ?? ("hash" in record ? record.hash : hashOf(record)) >>> 0;
}

export function deletion(key: string, position: number, written = 0, amendments?: Amendments): Tombstone {
  return { key, owner: undefined, position, written, used: 0, amendments, lapsed: false, rank: DELETION_RANK };
}

/** What is left of an entry that went without a write: with its owner, or else because it lapsed. */
export function remainsOf(entry: BareEntry, cause: "owner-left" | "expired" | "evicted"): Tombstone {
  const { key, position, used, amendments } = entry;
  const lapsed = cause !== "owner-left";
  const owner = lapsed ? undefined : entry.owner;
  if (!amendments?.base) {
    const replaced = amendments?.replaced ? { ...NO_AMENDMENTS, replaced: amendments.replaced } : undefined;
    return { key, owner, position, written: entry.written, used, amendments: replaced, lapsed, rank: rankOf(entry) };
  }
  // A counter's end is a deletion, so that its increments count for nothing in the next one under its key.
  const written = Math.max(lastStampOf(entry) + 1, cause === "expired" ? entry.deadline! : 0);
  return { key, owner, position, written, used, amendments: undefined, lapsed, rank: DELETION_RANK };
}

/** All members must agree on these. */
export const TOMBSTONES = { count: 10_000, keyUnits: 1024 * 1024 } as const;

/** The newest tombstones, oldest first. */
export class Tombstones {
  /** The highest position of one that had to go. */
  forgotten = 0;
  /** Likewise the latest stamp. */
  forgottenAt = 0;
  #byKey: Map<string, Tombstone> | undefined;
  #keyUnits = 0;

  get(key: string): Tombstone | undefined {
    return this.#byKey?.get(key);
  }

  list(): Tombstone[] {
    return this.#byKey ? [...this.#byKey.values()] : [];
  }

  add(tombstone: Tombstone): void {
    this.delete(tombstone.key);
    const byKey = this.#byKey ??= new Map();
    byKey.set(tombstone.key, tombstone);
    this.#keyUnits += unitsOf(tombstone);
    if (this.#fits(1)) return;
    // Many go at once, because a Map is slow to find its first entry after deletions.
    for (const oldest of byKey.values()) {
      this.delete(oldest.key);
      this.forgotten = Math.max(this.forgotten, oldest.position);
      this.forgottenAt = Math.max(this.forgottenAt, oldest.written);
      if (this.#fits(0.75)) break;
    }
  }

  delete(key: string): void {
    const tombstone = this.#byKey?.get(key);
    if (!tombstone) return;
    this.#byKey!.delete(key);
    this.#keyUnits -= unitsOf(tombstone);
  }

  #fits(share: number): boolean {
    return this.#byKey!.size <= share * TOMBSTONES.count && this.#keyUnits <= share * TOMBSTONES.keyUnits;
  }
}

function unitsOf({ key, amendments }: Tombstone): number {
  return key.length + SHARE_BYTES / 2 * (amendments?.shares.length ?? 0);
}
