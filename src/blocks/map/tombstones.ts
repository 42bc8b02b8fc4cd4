/** What is remembered of a key that has no entry: the last write to it. */
export interface Tombstone {
  readonly key: string;
  readonly position: number;
  /** Set if that write stored an entry, which went with this owner. Otherwise the write was a deletion. */
  readonly owner: string | undefined;
}

/** All members must agree on these. */
export const TOMBSTONES = { count: 10_000, keyUnits: 1024 * 1024 } as const;

/** The newest tombstones, oldest first. */
export class Tombstones {
  /** The highest position of one that had to go. */
  forgotten = 0;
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
    this.#keyUnits += tombstone.key.length;
    if (this.#fits(1)) return;
    // Many go at once, because a Map is slow to find its first entry after deletions.
    for (const { key, position } of byKey.values()) {
      this.delete(key);
      this.forgotten = Math.max(this.forgotten, position);
      if (this.#fits(0.75)) break;
    }
  }

  delete(key: string): void {
    if (this.#byKey?.delete(key)) this.#keyUnits -= key.length;
  }

  #fits(share: number): boolean {
    return this.#byKey!.size <= share * TOMBSTONES.count && this.#keyUnits <= share * TOMBSTONES.keyUnits;
  }
}
