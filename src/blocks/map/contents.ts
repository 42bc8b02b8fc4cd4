/** One copy of a map: its entries in their order, and what a merge needs to know of the keys that are gone. */
import { type BareEntry, isReadable, type MapEntry, sizeOf } from "./entry.ts";
import { Heap } from "./heap.ts";
import { SplitMap } from "./split_map.ts";
import { type Tombstone, Tombstones } from "./tombstones.ts";

/** Older members exchange a map as one value, which these keep within the codec's limits. All must agree on them. */
export const CAPACITY = { entries: 900_000, bytes: 192 * 1024 * 1024 } as const;

/** What a map knows of its past besides its tombstones. Each is 0 until there is something to note. */
export interface Marks {
  /** The position and the stamp of the last `clear`, which counts as a write to every key. */
  readonly cleared: number;
  readonly clearedAt: number;
  /** Likewise of the latest write that no longer has its tombstone. */
  readonly forgotten: number;
  readonly forgottenAt: number;
  /** Names the copy's clock. */
  readonly clock: number;
  /** The latest stamp of a message. An entry has expired, for every verdict, once this has reached its deadline. */
  readonly time: number;
  /** The highest `used` that has been given out. No stamp in the copy is later. */
  readonly used: number;
}

export const NO_MARKS: Marks = { cleared: 0, clearedAt: 0, forgotten: 0, forgottenAt: 0, clock: 0, time: 0, used: 0 };

/** Hears which keys change. */
export interface ChangeObserver {
  changed(key: string): void;
  /** Anything may have changed. */
  replaced(): void;
}

export class Contents<V> {
  readonly entries: SplitMap<MapEntry<V>> = new SplitMap();
  observer: ChangeObserver | undefined;
  clock = 0;
  time = 0;
  used = 0;
  #digest = 0;
  #heldBytes = 0;
  #refusedCount = 0;
  #cleared = 0;
  #clearedAt = 0;
  #latest = 0;
  /** How many entries each owner has. */
  #owners: Map<string, number> | undefined;
  readonly #deleted = new Tombstones();
  /** Apart from `#deleted`, so that many deletions do not push out the proof that an owned entry may come back. */
  #orphaned = new Tombstones();
  /** Apart too, so that a wave of expiries pushes out no deletion. */
  readonly #lapsed = new Tombstones();
  #byDeadline: Heap<MapEntry<V>> | undefined;
  /** Made at the first eviction. */
  #byUse: Heap<MapEntry<V>> | undefined;

  get digest(): number {
    return this.#digest + this.time % 2 ** 32 >>> 0;
  }

  get heldBytes(): number {
    return this.#heldBytes;
  }

  /** The highest position that it has noted. */
  get latest(): number {
    return Math.max(this.#latest, this.#cleared, this.#deleted.forgotten, this.#lapsed.forgotten);
  }

  get readableCount(): number {
    return this.entries.size - this.#refusedCount;
  }

  get owners(): string[] {
    return [...this.#owners?.keys() ?? []];
  }

  get marks(): Marks {
    const { clock, time, used, clearedAt, forgottenAt } = this;
    const forgotten = Math.max(this.#deleted.forgotten, this.#lapsed.forgotten);
    return { cleared: this.#cleared, clearedAt, forgotten, forgottenAt, clock, time, used };
  }

  set marks(marks: Marks) {
    ({ clock: this.clock, time: this.time, used: this.used } = marks);
    this.#cleared = marks.cleared;
    this.#clearedAt = marks.clearedAt;
    this.#deleted.forgotten = marks.forgotten;
    this.#deleted.forgottenAt = marks.forgottenAt;
  }

  get clearedAt(): number {
    return this.#clearedAt;
  }

  get forgottenAt(): number {
    return Math.max(this.#deleted.forgottenAt, this.#lapsed.forgottenAt);
  }

  get firstToExpire(): MapEntry<V> | undefined {
    return this.#byDeadline?.first;
  }

  get leastRecentlyUsed(): MapEntry<V> | undefined {
    if (!this.#byUse) {
      this.#byUse = new Heap<MapEntry<V>>(noteUseIndex);
      for (const entry of this.entries.values()) this.#byUse.add(entry, entry.used);
    }
    return this.#byUse.first;
  }

  /** How many readable entries have reached their deadline at this time. */
  overdueCount(time: number): number {
    return this.#byDeadline?.count(time, isReadable) ?? 0;
  }

  tombstones(): Tombstone[] {
    return this.#deleted.list().concat(this.#orphaned.list(), this.#lapsed.list());
  }

  tombstoneOf(key: string): Tombstone | undefined {
    return this.#deleted.get(key) ?? this.#orphaned.get(key) ?? this.#lapsed.get(key);
  }

  /** Whether there is room for `entry` in place of `old`, which is the key's entry or one that is to be evicted. */
  admits(entry: BareEntry, old: MapEntry<V> | undefined): boolean {
    if (!old && this.entries.size >= CAPACITY.entries) return false;
    const growthBytes = sizeOf(entry) - (old ? sizeOf(old) : 0);
    return growthBytes <= 0 || this.#heldBytes + growthBytes <= CAPACITY.bytes;
  }

  /** The entry must be in no other copy. */
  put(entry: MapEntry<V>, old: MapEntry<V> | undefined = this.entries.get(entry.key)): void {
    if (old) this.#count(old, -1);
    else this.#unbury(entry.key);
    this.entries.set(entry.key, entry);
    this.observer?.changed(entry.key);
    this.#count(entry, 1);
    if (old?.deadline === undefined) {
      if (entry.deadline !== undefined) {
        (this.#byDeadline ??= new Heap<MapEntry<V>>(noteDeadlineIndex)).add(entry, entry.deadline);
      }
    } else if (entry.deadline === undefined) this.#byDeadline!.remove(old.deadlineIndex);
    else this.#byDeadline!.replace(old.deadlineIndex, entry, entry.deadline);
    if (old) this.#byUse?.replace(old.useIndex, entry, entry.used);
    else this.#byUse?.add(entry, entry.used);
    this.#latest = Math.max(this.#latest, entry.position);
  }

  /** Removes the key's entry, if it has one, and returns it. */
  bury(tombstone: Tombstone): MapEntry<V> | undefined {
    const { key, position, owner, lapsed } = tombstone;
    this.observer?.changed(key);
    const old = this.entries.get(key);
    if (old) {
      this.entries.delete(key);
      this.#count(old, -1);
      if (old.deadline !== undefined) this.#byDeadline!.remove(old.deadlineIndex);
      this.#byUse?.remove(old.useIndex);
    } else this.#unbury(key);
    this.#latest = Math.max(this.#latest, position);
    // No merge asks about position 0.
    if (position > 0) (lapsed ? this.#lapsed : owner === undefined ? this.#deleted : this.#orphaned).add(tombstone);
    return old;
  }

  /** Notes a `clear`, which also ends the entries whose owners are away. */
  noteClear(position: number, stamp: number): void {
    this.observer?.replaced();
    this.#clearedAt = stamp;
    this.#cleared = position;
    this.#orphaned = new Tombstones();
  }

  #unbury(key: string): void {
    this.#deleted.delete(key);
    this.#orphaned.delete(key);
    this.#lapsed.delete(key);
  }

  #count(entry: MapEntry<V>, sign: 1 | -1): void {
    const { owner, hash, deadline = 0 } = entry;
    this.#digest = this.#digest + sign * (hash ^ deadline) | 0;
    this.#heldBytes += sign * sizeOf(entry);
    if (!isReadable(entry)) this.#refusedCount += sign;
    if (owner === undefined) return;
    const owners = this.#owners ??= new Map();
    const count = (owners.get(owner) ?? 0) + sign;
    if (count > 0) owners.set(owner, count);
    else owners.delete(owner);
  }
}

function noteDeadlineIndex(entry: MapEntry, index: number): void {
  entry.deadlineIndex = index;
}

function noteUseIndex(entry: MapEntry, index: number): void {
  entry.useIndex = index;
}
