/** Applies the writes of one message to a copy. Every verdict rests on the copy and the message alone. */
import { deepEqual } from "fast-equals";
import type { Member } from "../../api/member.ts";
import { matchesOutput } from "../../compat/blocks.ts";
import { msgpack } from "../../codec/msgpack.ts";
import type { ChangeAnnouncer } from "./announcer.ts";
import type { Contents } from "./contents.ts";
import {
  type BareEntry,
  baseStampOf,
  bytesOf,
  isOverdue,
  type KeyRecord,
  lastStampOf,
  makeEntry,
  type MapEntry,
  numberIn,
  REFUSED,
  sameBytes,
  UNREAD,
  whole,
} from "./entry.ts";
import { incremented, NO_AMENDMENTS, undone } from "./tally.ts";
import { deletion, DELETION_RANK, rankOf, remainsOf } from "./tombstones.ts";
import type { ValueFormat } from "./value_format.ts";
import { expectationOf, type Write, type WriteOutcome } from "./writes.ts";

/** The most entries that one sweep removes, which takes about a millisecond. All members must agree on it. */
export const SWEEP_ENTRIES = 1000;

/** What the writes of one message share. */
export interface Occasion {
  readonly from: Member;
  /** Rises with each message of its sender. */
  readonly number: number;
  readonly position: number;
  /** 0 while the copy has no clock. */
  readonly stamp: number;
  /** The writer's, or 0. */
  readonly maxEntries: number;
  readonly legacy: boolean;
}

export class Applying<V> {
  readonly #contents: Contents<V>;
  readonly #format: ValueFormat<V>;
  readonly #announcer: ChangeAnnouncer<V>;
  readonly #occasion: Occasion;

  constructor(contents: Contents<V>, format: ValueFormat<V>, announcer: ChangeAnnouncer<V>, occasion: Occasion) {
    this.#contents = contents;
    this.#format = format;
    this.#announcer = announcer;
    this.#occasion = occasion;
  }

  /** `known` is what the writer has already made of the value. */
  apply(write: Write, known: V | typeof UNREAD = UNREAD): WriteOutcome {
    if (write.kind === "clear") return this.#clear();
    if (write.kind === "sweep") return this.#sweep();
    const old = this.#find(write.key);
    switch (write.kind) {
      case "set":
        return this.#store(write, old, known);
      case "setIfAbsent":
        return !old && this.#store(write, old, known);
      case "compareAndSet":
        return this.#matches(write, old) ? this.#store(write, old, known) : old ?? false;
      case "replace":
        return old !== undefined && this.#store(write, old, known);
      case "delete":
        return this.#delete(write.key, old);
      case "touch":
        return old !== undefined && this.#touch(old, this.#deadline(write, old));
      case "increment":
        return this.#increment(write, old);
      case "resume":
        // The least `ttl` stands for none left.
        return old?.used === 0 && old.hash === write.value &&
          this.#touch(old, this.#occasion.stamp + (write.ttl || 1) - 1);
      case "read":
        return old ?? false;
    }
  }

  /** An entry that no sweep has reached yet expires here. */
  #find(key: string): MapEntry<V> | undefined {
    const entry = this.#contents.entries.get(key);
    return entry && isOverdue(entry, this.#contents.time) ? void this.#lapse(entry) : entry;
  }

  #store(write: Write, old: MapEntry<V> | undefined, known: V | typeof UNREAD): WriteOutcome {
    // The table holds on to the first string of a key, so the entry shares that.
    const { key } = old ?? write;
    const { from, position } = this.#occasion;
    const buffer = write.value as Uint8Array;
    const before = old ?? this.#contents.tombstoneOf(key);
    const stamp = this.#stampAfter(before);
    const amended = write.kind === "replace" ? old : undefined;
    const bare: BareEntry = {
      key,
      buffer,
      start: 0,
      end: buffer.length,
      owner: amended ? amended.owner : write.owned ? from.id : undefined,
      position,
      born: old ? old.born : position,
      written: amended ? amended.written : stamp,
      used: this.#use(stamp),
      amendments: undone(before?.amendments, amended && stamp),
      deadline: this.#deadline(write, old),
    };
    let value: MapEntry<V>["value"];
    try {
      value = known === UNREAD ? this.#format.read(bare) : known;
    } catch (cause) {
      this.#announcer.unreadable(key, cause, from);
      return false;
    }
    return this.#put(makeEntry(bare, value), old) || "full";
  }

  #increment(write: Write, old: MapEntry<V> | undefined): WriteOutcome {
    const { key } = write;
    const { from, number, position } = this.#occasion;
    const [held, amount] = [old ? numberIn(old) : 0, write.value as number];
    if (held === undefined) return "no-number";
    if (!(Math.abs(held + amount) <= Number.MAX_SAFE_INTEGER)) return "out-of-range";
    const tombstone = old ? undefined : this.#contents.tombstoneOf(key);
    const before = old ?? tombstone;
    const at = this.#stampAfter(before);
    const written = old ? old.written : this.#absentSince(tombstone);
    const amendments = (old ? old.amendments : tombstone?.amendments && { ...tombstone.amendments, replaced: 0 }) ??
      NO_AMENDMENTS;
    const base = amendments.base ?? { value: held, rank: old ? rankOf(old) : DELETION_RANK, folded: 0 };
    const buffer = msgpack.encode(held + amount);
    const bare: BareEntry = {
      key,
      buffer,
      start: 0,
      end: buffer.length,
      owner: old?.owner,
      position,
      born: old ? old.born : position,
      written,
      used: this.#use(at),
      amendments: incremented(amendments, base, old ? baseStampOf(old) : written, {
        writer: from.id,
        number,
        amount,
        at,
      }),
      deadline: old ? old.deadline : this.#deadline(write, old),
    };
    const entry = makeEntry(bare, this.#format.read(bare));
    return this.#put(entry, old) ? entry : "full";
  }

  #touch(old: MapEntry<V>, deadline: number | undefined): true {
    const { position, stamp } = this.#occasion;
    const bare = { ...old, position, used: this.#use(stamp), deadline };
    this.#contents.put(makeEntry(bare, old.value, old.hash), old);
    return true;
  }

  /** Also for an absent key, which may be that of an entry whose owner is cut off. */
  #delete(key: string, old: MapEntry<V> | undefined): boolean {
    const before = old ?? this.#contents.tombstoneOf(key);
    const stamp = this.#stampAfter(before);
    this.#use(stamp);
    this.#contents.bury(deletion(key, this.#occasion.position, stamp, undone(before?.amendments)));
    this.#announcer.changed(old, undefined, "write");
    return old !== undefined;
  }

  #clear(): true {
    const contents = this.#contents;
    const { position } = this.#occasion;
    const [entries, stamp] = [contents.entries.toArray(), this.#use(this.#occasion.stamp)];
    for (const { key, amendments } of entries) contents.bury(deletion(key, position, stamp, undone(amendments)));
    contents.noteClear(position, stamp);
    for (const entry of entries) this.#announcer.changed(entry, undefined, "write");
    return true;
  }

  /** Says whether more is left to do. */
  #sweep(): boolean {
    for (let count = 0; count < SWEEP_ENTRIES; count++) {
      const entry = this.#overdue() ?? this.#surplus(0);
      if (!entry) return false;
      this.#lapse(entry);
    }
    return true;
  }

  /** False if there is no room. A new key evicts one entry at most, and leaves a larger surplus to the sweeps. */
  #put(entry: MapEntry<V>, old: MapEntry<V> | undefined): boolean {
    const victim = old ? undefined : this.#surplus(1);
    if (!this.#contents.admits(entry, old ?? victim)) return false;
    if (victim) this.#lapse(victim);
    this.#contents.put(entry, old);
    this.#announcer.changed(old, entry, "write");
    if (entry.value === REFUSED) this.#announcer.refused(entry, this.#occasion.from);
    return true;
  }

  #overdue(): MapEntry<V> | undefined {
    const entry = this.#contents.firstToExpire;
    return entry && isOverdue(entry, this.#contents.time) ? entry : undefined;
  }

  /** The entry that has to go if the map is to have room for this many more. */
  #surplus(room: number): MapEntry<V> | undefined {
    const { maxEntries } = this.#occasion;
    if (maxEntries === 0 || this.#contents.entries.size + room <= maxEntries) return undefined;
    return this.#overdue() ?? this.#contents.leastRecentlyUsed;
  }

  #lapse(entry: MapEntry<V>): void {
    const cause = isOverdue(entry, this.#contents.time) ? "expired" : "evicted";
    const remains = remainsOf(entry, cause);
    this.#contents.used = Math.max(this.#contents.used, remains.written);
    this.#contents.bury(remains);
    this.#announcer.changed(entry, undefined, cause);
  }

  #matches(write: Write, entry: MapEntry<V> | undefined): boolean {
    const expectation = expectationOf(write);
    if (!expectation) return false;
    const { expected, form, formOnly } = expectation;
    if (!entry) return expected === undefined;
    if (this.#occasion.legacy) return matchesOutput(expected, this.#format.read(entry));
    return (form !== undefined && sameBytes(whole(form), entry)) ||
      (!formOnly && deepEqual(expected, msgpack.decode(bytesOf(entry))));
  }

  #deadline({ ttl }: Write, old: MapEntry<V> | undefined): number | undefined {
    return ttl === undefined ? old?.deadline : ttl === 0 ? undefined : this.#occasion.stamp + ttl;
  }

  /** The message's stamp, or a later one if that is needed to come after all that this copy has seen of the key. */
  #stampAfter(before: KeyRecord | undefined): number {
    const { stamp } = this.#occasion;
    const last = Math.max(before ? lastStampOf(before) : this.#contents.forgottenAt, this.#contents.clearedAt);
    return stamp && Math.max(stamp, last + 1);
  }

  /** The stamp of the write that left a key without an entry, or 0. */
  #absentSince(tombstone: KeyRecord | undefined): number {
    return Math.max(tombstone ? baseStampOf(tombstone) : 0, this.#contents.clearedAt);
  }

  #use(stamp: number): number {
    return stamp && (this.#contents.used = Math.max(this.#contents.used + 1, stamp));
  }
}
