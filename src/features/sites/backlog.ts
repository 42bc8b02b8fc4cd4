/** What waits for one site. A candidate keeps every origin's parcels, and any other member its own. */
import type { Member } from "../../api/member.ts";
import { Queue } from "../../base/queue.ts";
import type { Positions } from "./control.ts";

/** What an entry takes in memory beyond its bytes, so that a limit in bytes limits the count too. */
const ENTRY_BYTES = 192;

/** A parcel that a site has yet to acknowledge. */
export interface Entry {
  readonly number: number;
  readonly parcel: Uint8Array;
  /** When it entered the backlog, here or at the member that handed it over. */
  readonly since: number;
}

/** One origin's entries for one site, by rising number. It is never empty. */
export interface Stream {
  readonly origin: Member;
  readonly entries: Queue<Entry>;
}

/** How far one origin's stream has been trimmed in this epoch, and how much of that was given up. */
interface Floor {
  upTo: number;
  lostUpTo: number;
}

export function weightOf({ parcel }: Entry): number {
  return parcel.length + ENTRY_BYTES;
}

/** The place of the first entry whose number is higher than `number`. */
export function indexAfter(entries: Queue<Entry>, number: number): number {
  let [low, high] = [0, entries.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (entries.peek(middle)!.number <= number) low = middle + 1;
    else high = middle;
  }
  return low;
}

export class Backlog {
  /** By the origin's id. */
  readonly streams: Map<string, Stream> = new Map();
  bytes = 0;
  /** Messages that were given up. */
  undelivered = 0;
  /** The master's trim may overtake a parcel on the way here, though never beyond the end of their epoch. */
  readonly #floors = new Map<string, Floor>();

  /** Adds an entry, unless it is here or has been trimmed. False if it has been given up. */
  add(origin: Member, entry: Entry): boolean {
    const floor = this.#floors.get(origin.id);
    if (floor && entry.number <= floor.upTo) return entry.number > floor.lostUpTo;
    let stream = this.streams.get(origin.id);
    if (!stream) this.streams.set(origin.id, stream = { origin, entries: new Queue() });
    const index = indexAfter(stream.entries, entry.number);
    if (index > 0 && stream.entries.peek(index - 1)!.number === entry.number) return true;
    stream.entries.insert(index, entry);
    this.bytes += weightOf(entry);
    return true;
  }

  /** Removes and returns an origin's entries up to a number. */
  trim(id: string, upTo: number, lost: boolean): Entry[] {
    const floor = this.#floors.get(id) ?? { upTo: 0, lostUpTo: 0 };
    this.#floors.set(id, { upTo: Math.max(floor.upTo, upTo), lostUpTo: lost ? upTo : floor.lostUpTo });
    return this.remove(id, upTo);
  }

  /** Like `trim`, but the entries may be added again. */
  remove(id: string, upTo = Infinity): Entry[] {
    const entries = this.streams.get(id)?.entries;
    const removed: Entry[] = [];
    while (entries?.length && entries.peek()!.number <= upTo) removed.push(entries.shift()!);
    if (entries?.length === 0) this.streams.delete(id);
    for (const entry of removed) this.bytes -= weightOf(entry);
    return removed;
  }

  epochEnded(): void {
    this.#floors.clear();
  }

  /** When the oldest entry came, or `Infinity`. */
  get oldest(): number {
    let oldest = Infinity;
    for (const { entries } of this.streams.values()) oldest = Math.min(oldest, entries.peek()!.since);
    return oldest;
  }

  /** What to give up, oldest first, so that nothing is from before `since` and at most `limitBytes` are left. */
  overdue(since: number, limitBytes: number): Positions {
    const heads = [...this.streams].map(([id, { entries }]) => ({ id, entries, index: 0 }));
    const sinceOf = ({ entries, index }: typeof heads[0]) => entries.peek(index)?.since ?? Infinity;
    const upTo = new Map<string, number>();
    for (let { bytes } = this; bytes > 0;) {
      const head = heads.reduce((a, b) => sinceOf(b) < sinceOf(a) ? b : a);
      const entry = head.entries.peek(head.index++)!;
      if (entry.since >= since && bytes <= limitBytes) break;
      upTo.set(head.id, entry.number);
      bytes -= weightOf(entry);
    }
    return [...upTo];
  }
}
