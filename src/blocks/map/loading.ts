/** Builds a map's next copy beside its present one, a slice at a time, so that a failure leaves that one as it was. */
import type { Dropped, Load, Parting } from "../../features/state/block_state.ts";
import { reasonOf } from "../../base/errors.ts";
import { type BlockName, malformed } from "../common/slices.ts";
import { CAPACITY, Contents } from "./contents.ts";
import { type BareEntry, isReadable, makeEntry, type MapEntry, REFUSED, sameBytes, UNREAD } from "./entry.ts";
import { decodePart, type Part } from "./format.ts";
import { isOffered, isRevived, isUndone, lastWriteOf, takesDeletion, takesEntry } from "./merging.ts";
import type { ValueFormat } from "./value_format.ts";

/** How many entries are looked at between two chances for the event loop to turn. */
const STRIDE = 256;
/** An older member's merge can overfill a map, so a snapshot is refused only when it is this far past the capacity. */
const MOST_OVERFILL = 2;

/** Further values are checked and let go. They are most of a map's memory, and of its collector's work. */
export const VALUES = { keptPerLoad: 100_000 } as const;

export class Loading<V> {
  readonly #map: BlockName;
  readonly #format: ValueFormat<V>;
  readonly #present: Contents<V>;
  readonly #load: Load;
  /** It is the present copy until something differs. */
  #next: Contents<V>;
  #readCount = 0;

  constructor(map: BlockName, format: ValueFormat<V>, present: Contents<V>, load: Load) {
    this.#map = map;
    this.#format = format;
    this.#present = this.#next = present;
    this.#load = load;
  }

  async run(): Promise<{ next: Contents<V>; dropped: Dropped | undefined }> {
    const { snapshot, contributions, since, absorbed, estimated } = this.#load;
    if (snapshot) await this.#readSnapshot(snapshot);
    for (const { parting, slices } of contributions) await this.#fold(parting, slices);
    const dropped = since === undefined && !absorbed && !estimated ? undefined : await this.#dropped(since ?? Infinity);
    return { next: this.#next, dropped };
  }

  async #readSnapshot(slices: AsyncIterable<Uint8Array>): Promise<void> {
    const next = this.#next = new Contents<V>();
    for await (const { marks, entries, tombstones } of this.#parts(slices)) {
      if (marks) next.marks = marks;
      for (const entry of entries) next.put(this.#adopt(entry, entry.position));
      for (const tombstone of tombstones) next.bury(tombstone);
      if (next.entries.size > MOST_OVERFILL * CAPACITY.entries || next.heldBytes > MOST_OVERFILL * CAPACITY.bytes) {
        throw malformed(this.#map, "it holds more than a map can");
      }
    }
  }

  async #fold(parting: Parting, slices: AsyncIterable<Uint8Array>): Promise<void> {
    const { position } = this.#load;
    let hasCleared = false;
    for await (const { marks, entries, tombstones } of this.#parts(slices)) {
      hasCleared ||= parting.kind === "returned" && marks !== undefined && marks.cleared > parting.loserSince;
      for (const entry of entries) {
        if (!isOffered(parting, entry) || !takesEntry(this.#next, parting, entry)) continue;
        if (!this.#next.admits(entry.key, entry, this.#next.entries.get(entry.key))) continue;
        if (this.#next === this.#present) await this.#fork();
        this.#next.put(this.#adopt(entry, position));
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
      if (takesDeletion(this.#next, parting, key)) this.#next.bury({ key, position, owner: undefined });
    });
  }

  async #fork(): Promise<void> {
    const next = this.#next = new Contents<V>();
    next.marks = this.#present.marks;
    await this.#each(this.#present, (entry) => next.put(entry));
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
    const keys: string[] = [];
    const value = new Map<string, V>();
    await this.#each(present, (entry) => {
      if (!isUndone(entry, sinceFor(entry.key), next)) return;
      keys.push(entry.key);
      if (isReadable(entry)) value.set(entry.key, this.#format.peek(entry));
    });
    await this.#each(next, (entry) => void (isRevived(entry, sinceFor(entry.key), present) && keys.push(entry.key)));
    return keys.length > 0 ? { keys, value } : undefined;
  }

  /** An entry whose bytes have not changed keeps the value that readers know. */
  #adopt(entry: BareEntry, position: number): MapEntry<V> {
    const known = this.#present.entries.get(entry.key);
    if (known && sameBytes(known, entry)) return makeEntry(entry, position, known.value);
    try {
      const value = this.#format.read(entry);
      return makeEntry<V>(
        entry,
        position,
        value === REFUSED || ++this.#readCount <= VALUES.keptPerLoad ? value : UNREAD,
      );
    } catch (cause) {
      throw malformed(this.#map, `at ${this.#format.describe(entry.key)}: ${reasonOf(cause)}`);
    }
  }

  async *#parts(slices: AsyncIterable<Uint8Array>): AsyncGenerator<Part> {
    for await (const bytes of slices) {
      const { marks, entries, tombstones } = decodePart(this.#map, bytes);
      // A user's schema may be slow, so a slice can be too much for one turn.
      for (let at = 0; at < entries.length; at += STRIDE) {
        yield { marks, entries: entries.slice(at, at + STRIDE), tombstones: [] };
        await this.#load.pause();
      }
      yield { marks, entries: [], tombstones };
      await this.#load.pause();
    }
  }

  async #each(contents: Contents<V>, visit: (entry: MapEntry<V>) => void): Promise<void> {
    let count = 0;
    for (const entry of contents.entries.values()) {
      visit(entry);
      if (++count % STRIDE === 0) await this.#load.pause();
    }
  }
}
