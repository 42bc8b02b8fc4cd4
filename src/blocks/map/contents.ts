/** One copy of a map: its entries in their order, and what a merge needs to know of the keys that are gone. */
import { isReadable, type MapEntry, sizeOf, type Stored } from "./entry.ts";
import { SplitMap } from "./split_map.ts";
import { type Tombstone, Tombstones } from "./tombstones.ts";

/** Older members exchange a map as one value, which these keep within the codec's limits. All must agree on them. */
export const CAPACITY = { entries: 900_000, bytes: 192 * 1024 * 1024 } as const;

/** What a map knows of its past besides its tombstones. Each is a position, or 0. */
export interface Marks {
  /** The last `clear`, which counts as a write to every key. */
  readonly cleared: number;
  /** The latest deletion that no longer has a tombstone. */
  readonly forgotten: number;
}

export class Contents<V> {
  readonly entries: SplitMap<MapEntry<V>> = new SplitMap();
  #digest = 0;
  #heldBytes = 0;
  #refusedCount = 0;
  #cleared = 0;
  #latest = 0;
  /** How many entries each owner has. */
  #owners: Map<string, number> | undefined;
  readonly #deleted = new Tombstones();
  /** Apart from `#deleted`, so that many deletions do not push out the proof that an owned entry may come back. */
  #orphaned = new Tombstones();

  get digest(): number {
    return this.#digest >>> 0;
  }

  get heldBytes(): number {
    return this.#heldBytes;
  }

  /** The highest position that it has noted. */
  get latest(): number {
    return Math.max(this.#latest, this.#cleared, this.#deleted.forgotten);
  }

  get readableCount(): number {
    return this.entries.size - this.#refusedCount;
  }

  get owners(): string[] {
    return [...this.#owners?.keys() ?? []];
  }

  get marks(): Marks {
    return { cleared: this.#cleared, forgotten: this.#deleted.forgotten };
  }

  set marks({ cleared, forgotten }: Marks) {
    this.#cleared = cleared;
    this.#deleted.forgotten = forgotten;
  }

  tombstones(): Tombstone[] {
    return this.#deleted.list().concat(this.#orphaned.list());
  }

  tombstoneOf(key: string): Tombstone | undefined {
    return this.#deleted.get(key) ?? this.#orphaned.get(key);
  }

  /** Whether there is room for `stored` in place of `old`, which is the key's entry. */
  admits(key: string, stored: Stored, old: MapEntry<V> | undefined): boolean {
    if (!old && this.entries.size >= CAPACITY.entries) return false;
    const growthBytes = sizeOf(key, stored) - (old ? sizeOf(key, old) : 0);
    return growthBytes <= 0 || this.#heldBytes + growthBytes <= CAPACITY.bytes;
  }

  put(entry: MapEntry<V>): void {
    const old = this.entries.get(entry.key);
    if (old) this.#count(old, -1);
    else this.#unbury(entry.key);
    this.entries.set(entry.key, entry);
    this.#count(entry, 1);
    this.#latest = Math.max(this.#latest, entry.position);
  }

  /** Removes the key's entry, if it has one, and returns it. */
  bury(tombstone: Tombstone): MapEntry<V> | undefined {
    const { key, position, owner } = tombstone;
    const old = this.entries.get(key);
    if (old) {
      this.entries.delete(key);
      this.#count(old, -1);
    } else this.#unbury(key);
    this.#latest = Math.max(this.#latest, position);
    // No merge asks about position 0.
    if (position > 0) (owner === undefined ? this.#deleted : this.#orphaned).add(tombstone);
    return old;
  }

  /** Notes a `clear`, which also ends the entries whose owners are away. */
  noteClear(position: number): void {
    this.#cleared = position;
    this.#orphaned = new Tombstones();
  }

  #unbury(key: string): void {
    this.#deleted.delete(key);
    this.#orphaned.delete(key);
  }

  #count(entry: MapEntry<V>, sign: 1 | -1): void {
    const { key, owner, hash } = entry;
    this.#digest = this.#digest + sign * hash | 0;
    this.#heldBytes += sign * sizeOf(key, entry);
    if (!isReadable(entry)) this.#refusedCount += sign;
    if (owner === undefined) return;
    const owners = this.#owners ??= new Map();
    const count = (owners.get(owner) ?? 0) + sign;
    if (count > 0) owners.set(owner, count);
    else owners.delete(owner);
  }
}
