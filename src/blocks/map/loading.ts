/** Builds a map's next copy beside its present one, a slice at a time, so that a failure leaves that one as it was. */
import type { Dropped, Load, Parting } from "../../features/state/block_state.ts";
import { reasonOf } from "../../base/errors.ts";
import { type BlockName, malformed } from "../common/slices.ts";
import { CAPACITY, Contents, type Marks, NO_MARKS } from "./contents.ts";
import {
  type BareEntry,
  isOverdue,
  isReadable,
  makeEntry,
  type MapEntry,
  REFUSED,
  sameBytes,
  UNREAD,
} from "./entry.ts";
import { EntryMerge } from "./entry_merging.ts";
import { decodePart, type Part } from "./format.ts";
import { isEntry, type Item, shifted, shiftStamp } from "./later_write.ts";
import type { MapClock, Reading } from "./map_clock.ts";
import { isOffered, isRevived, isShortened, isUndone, lastWriteOf, takesDeletion, takesEntry } from "./merging.ts";
import { SplitMap } from "./split_map.ts";
import { deletion } from "./tombstones.ts";
import type { ValueFormat } from "./value_format.ts";

/** How many entries are looked at between two chances for the event loop to turn. */
const STRIDE = 256;
/** An older member's merge can overfill a map, so a snapshot is refused only when it is this far past the capacity. */
const MOST_OVERFILL = 2;

/** Further values are checked and let go. They are most of a map's memory, and of its collector's work. */
export const VALUES = { keptPerLoad: 100_000 } as const;

/** What a load has come to. */
export interface Loaded<V> {
  readonly next: Contents<V>;
  /** Its marks from now on. They are not set yet, since it may be the present copy. */
  readonly marks: Marks;
  /** Of the providers' clocks. */
  readonly readings: readonly Reading[];
  readonly dropped: Dropped | undefined;
}

export class Loading<V> {
  readonly #map: BlockName;
  readonly #format: ValueFormat<V>;
  readonly #present: Contents<V>;
  readonly #load: Load;
  readonly #clock: MapClock;
  readonly #readings: Reading[] = [];
  /** It is the present copy until something differs. */
  #next: Contents<V>;
  /** The next copy's, which the contributions bring up to the time of the merge. */
  #times: Pick<Marks, "clock" | "time" | "used"> = NO_MARKS;
  #readCount = 0;

  constructor(map: BlockName, format: ValueFormat<V>, present: Contents<V>, clock: MapClock, load: Load) {
    this.#clock = clock;
    this.#map = map;
    this.#format = format;
    this.#present = this.#next = present;
    this.#load = load;
  }

  async run(): Promise<Loaded<V>> {
    const { snapshot, contributions, absorbed, estimated } = this.#load;
    if (snapshot) await this.#readSnapshot(snapshot);
    this.#times = this.#next.marks;
    for (const { parting, slices } of contributions) {
      const parts = this.#byOwnClock(this.#parts(slices));
      await (parting.byEntries ? this.#foldByEntries(parting, parts) : this.#fold(parting, parts));
    }
    // In a merge by entries the winner's writes may be overridden too.
    const partings = snapshot
      ? []
      : contributions.flatMap(({ parting }) => parting.byEntries ? parting.winnerSince : []);
    const since = partings.length > 0 ? Math.min(...partings) : this.#load.since;
    const dropped = since === undefined && !absorbed && !estimated ? undefined : await this.#dropped(since ?? Infinity);
    const { clock, time, used } = this.#times;
    return { next: this.#next, marks: { ...this.#next.marks, clock, time, used }, readings: this.#readings, dropped };
  }

  async #readSnapshot(slices: AsyncIterable<Uint8Array>): Promise<void> {
    const next = this.#next = new Contents<V>();
    for await (const { marks, entries, tombstones } of this.#parts(slices)) {
      if (marks) next.marks = marks;
      for (const entry of entries) next.put(this.#adopt(entry));
      for (const tombstone of tombstones) next.bury(tombstone);
      if (next.entries.size > MOST_OVERFILL * CAPACITY.entries || next.heldBytes > MOST_OVERFILL * CAPACITY.bytes) {
        throw malformed(this.#map, "it holds more than a map can");
      }
    }
  }

  /** A contribution with its stamps as the next copy's clock would have given them. */
  async *#byOwnClock(parts: AsyncIterable<Part>): AsyncGenerator<Part> {
    let shift = 0;
    for await (const part of parts) {
      let { marks } = part;
      if (marks && marks.clock !== 0) {
        const { clock, time, used } = this.#times;
        const now = Math.max(part.now ?? 0, marks.time);
        // Both were read at the cut: where clocks differ, the first contribution brings the winner's time.
        shift = clock === 0 || clock === marks.clock ? 0 : time - now;
        const [clearedAt, forgottenAt] = [shiftStamp(marks.clearedAt, shift), shiftStamp(marks.forgottenAt, shift)];
        this.#times = {
          clock: clock || marks.clock,
          time: Math.max(time, now + shift),
          used: Math.max(used, shiftStamp(marks.used, shift)),
        };
        marks = { ...marks, clearedAt, forgottenAt };
      }
      const move = <T extends Item>(items: readonly T[]) => items.map((item) => shifted(item, shift));
      yield { marks, entries: move(part.entries), tombstones: move(part.tombstones) };
    }
  }

  async #foldByEntries(parting: Parting, parts: AsyncIterable<Part>): Promise<void> {
    if (this.#next === this.#present) await this.#fork();
    const [next, { position }] = [this.#next, this.#load];
    const named = new SplitMap<object>();
    let merge: EntryMerge | undefined;
    const settle = (key: string, theirs: Item | undefined): void => {
      const held = next.entries.get(key);
      const ours = held ?? next.tombstoneOf(key);
      const result = merge!.resolve(ours, theirs);
      if (!result || result === ours) return;
      if (!isEntry(result)) next.bury({ ...result, position });
      else if (next.admits(result, held)) next.put(this.#adopt({ ...result, position, born: held?.born ?? position }));
    };
    for await (const { marks = NO_MARKS, entries, tombstones } of parts) {
      merge ??= new EntryMerge(parting, next.marks, marks, this.#times.time);
      for (const item of [...entries, ...tombstones]) {
        if (merge.removesUnnamed) named.set(item.key, merge);
        settle(item.key, item);
      }
    }
    if (merge?.removesUnnamed) await this.#each(next, ({ key }) => named.has(key) || settle(key, undefined));
    if (merge) next.marks = merge.marks(next.marks, position);
  }

  async #fold(parting: Parting, parts: AsyncIterable<Part>): Promise<void> {
    const { position } = this.#load;
    let hasCleared = false;
    for await (const { marks, entries, tombstones } of parts) {
      hasCleared ||= parting.kind === "returned" && marks !== undefined && marks.cleared > parting.loserSince;
      for (const entry of entries) {
        if (!isOffered(parting, entry) || !takesEntry(this.#next, parting, entry)) continue;
        const held = this.#next.entries.get(entry.key);
        if (!this.#next.admits(entry, held)) continue;
        if (this.#next === this.#present) await this.#fork();
        this.#next.put(this.#adopt({ ...entry, position, born: held?.born ?? position }));
      }
      for (const tombstone of tombstones) {
        if (!isOffered(parting, tombstone) || !takesDeletion(this.#next, parting, tombstone.key)) continue;
        if (this.#next === this.#present) await this.#fork();
        this.#next.bury({ ...tombstone, position });
      }
    }
    if (!hasCleared) return;
    // A large `clear` has outrun its tombstones. What the loser has set since then has a later position by now.
    if (this.#next === this.#present) await this.#fork();
    await this.#each(this.#next, ({ key }) => {
      if (takesDeletion(this.#next, parting, key)) this.#next.bury(deletion(key, position, this.#times.used));
    });
  }

  async #fork(): Promise<void> {
    const next = this.#next = new Contents<V>();
    next.marks = this.#present.marks;
    await this.#each(this.#present, (entry) => next.put(makeEntry(entry, entry.value, entry.hash)));
    for (const tombstone of this.#present.tombstones()) next.bury(tombstone);
  }

  async #dropped(since: number): Promise<Dropped | undefined> {
    const [present, next] = [this.#present, this.#next];
    const { absorbed, estimated } = this.#load;
    const sinceFor = (key: string): number => {
      const last = lastWriteOf(next, key);
      // The winner cannot have seen a write that comes after its last to that key.
      if (estimated) {
        return Math.min(since, last < Infinity ? last : Math.max(next.marks.cleared, next.marks.forgotten));
      }
      // After a write that an earlier merge took in, the winner's later writes undo nothing: they come after it.
      return absorbed && last <= absorbed.at ? Math.min(absorbed.since, since) : since;
    };
    const [now, hasOneClock] = [this.#clock.now(), present.clock === this.#times.clock];
    const keys: string[] = [];
    const value = new Map<string, V>();
    await this.#each(present, (entry) => {
      const since = sinceFor(entry.key);
      if (!isUndone(entry, since, next) && !(hasOneClock && isShortened(entry, since, next))) return;
      if (isOverdue(entry, now)) return;
      keys.push(entry.key);
      if (isReadable(entry)) value.set(entry.key, this.#format.peek(entry));
    });
    await this.#each(next, (entry) => void (isRevived(entry, sinceFor(entry.key), present) && keys.push(entry.key)));
    return keys.length > 0 ? { keys, value } : undefined;
  }

  /** An entry whose bytes have not changed keeps the value that readers know. */
  #adopt(entry: BareEntry): MapEntry<V> {
    const known = this.#present.entries.get(entry.key);
    if (known && sameBytes(known, entry)) return makeEntry(entry, known.value);
    try {
      const value = this.#format.read(entry);
      return makeEntry<V>(
        entry,
        value === REFUSED || ++this.#readCount <= VALUES.keptPerLoad ? value : UNREAD,
      );
    } catch (cause) {
      throw malformed(this.#map, `at ${this.#format.describe(entry.key)}: ${reasonOf(cause)}`);
    }
  }

  async *#parts(slices: AsyncIterable<Uint8Array>): AsyncGenerator<Part> {
    for await (const bytes of slices) {
      const { marks, now = 0, entries, tombstones } = decodePart(this.#map, bytes);
      if (marks?.clock) this.#readings.push({ clock: marks.clock, time: now, atMs: this.#clock.localMs() });
      // A user's schema may be slow, so a slice can be too much for one turn.
      for (let at = 0; at < entries.length; at += STRIDE) {
        yield { marks, now, entries: entries.slice(at, at + STRIDE), tombstones: [] };
        await this.#load.pause();
      }
      yield { marks, now, entries: [], tombstones };
      await this.#load.pause();
    }
  }

  async #each(contents: Contents<V>, visit: (entry: MapEntry<V>) => unknown): Promise<void> {
    let count = 0;
    for (const entry of contents.entries.values()) {
      visit(entry);
      if (++count % STRIDE === 0) await this.#load.pause();
    }
  }
}
