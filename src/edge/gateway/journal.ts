/**
 * The recent messages that a gateway keeps for its subscribers.
 *
 * Journals with the same lineage have taken the same messages since the same start, though each may interleave the
 * senders in its own way. So a cursor from one of them is good at all of them.
 */
import { z } from "zod";
import type { Clock } from "../../base/adapter.ts";
import { Queue } from "../../base/queue.ts";
import { type DelimitedReader, encodeDelimited, type JournalCursor, type Mark } from "../protocol.ts";

/** What an entry takes in memory beyond its event, so that the limit in bytes limits the count too. */
const ENTRY_COST = 256;
const ENTRIES_PER_CHUNK = 256;

/** One message. `mark` is its sender's once it has been passed. */
export interface JournalEntry {
  readonly type: string;
  readonly topic?: string;
  readonly number: number;
  readonly mark: Mark;
  readonly event: Uint8Array;
}

export interface JournalLimits {
  readonly history: number;
  readonly historyBytes: number;
}

/** A message that is to become an entry. `sender` names one stream of a member. */
export interface Arrival extends Omit<JournalEntry, "mark"> {
  readonly sender: string;
  /** Whether one of its stream may overtake it, or be lost. */
  readonly counted: boolean;
}

/** A sender's last mark, that of its last entry that is gone, and the positions of those that are here. */
interface SenderMarks {
  last: Mark;
  evicted?: Mark;
  lastPosition: number;
  readonly positions: Queue<number>;
}

const id = z.string().max(64);
const markSchema: z.ZodType<Mark> = z.tuple([id, z.number(), z.number(), z.number()]);
export const cursorSchema: z.ZodType<JournalCursor> = z.object({
  lineage: id,
  at: z.number(),
  marks: z.array(markSchema),
});
const headSchema = z.object({
  lineage: z.string(),
  at: z.number(),
  senders: z.array(z.object({ last: markSchema, evicted: markSchema.optional() })),
});
const chunkSchema = z.array(
  z.object({
    type: z.string(),
    topic: z.string().optional(),
    number: z.number(),
    mark: markSchema,
    event: z.instanceof(Uint8Array),
  }),
);

export function costOf({ event }: JournalEntry): number {
  return event.length + ENTRY_COST;
}

export class Journal {
  readonly lineage: string;
  readonly limits: JournalLimits;
  /** The position of the oldest entry. */
  first = 0;
  /** What all its entries have cost, those that are gone included. */
  writtenBytes = 0;
  /** Another journal has taken its place. */
  superseded = false;
  readonly #clock: Pick<Clock, "now">;
  readonly #startedAt: number;
  readonly #entries = new Queue<JournalEntry>();
  readonly #senders = new Map<string, SenderMarks>();
  #heldBytes = 0;
  /** The ids that came with a copy. The same messages may yet arrive here. */
  #copied: { readonly ids: Set<string>; readonly until: number } | undefined;

  constructor(lineage: string, clock: Pick<Clock, "now">, limits: JournalLimits, at = 0) {
    this.lineage = lineage;
    this.limits = limits;
    this.#clock = clock;
    this.#startedAt = clock.now() - at;
  }

  /** Reads what `write` gave at another gateway. */
  static async read(reader: DelimitedReader, clock: Pick<Clock, "now">, limits: JournalLimits): Promise<Journal> {
    const { lineage, at, senders } = headSchema.parse(await reader.next((value) => value));
    const journal = new Journal(lineage, clock, limits, at);
    const ids = new Set<string>();
    for (const sender of senders) journal.#senders.set(sender.last[0], { ...sender, ...noEntries() });
    for (let chunk; (chunk = await reader.next((value) => chunkSchema.safeParse(value).data));) {
      for (const entry of chunk) {
        ids.add(`${entry.mark[0]}-${entry.number}`);
        journal.#push(entry);
      }
    }
    journal.#copied = { ids, until: journal.now + limits.history };
    return journal;
  }

  /** Milliseconds since the lineage began. */
  get now(): number {
    return Math.floor(this.#clock.now() - this.#startedAt);
  }

  /** The position after the newest entry. */
  get end(): number {
    return this.first + this.#entries.length;
  }

  at(position: number): JournalEntry | undefined {
    return this.#entries.peek(position - this.first);
  }

  /** Gives the entry, or nothing if the message is here already. */
  append({ sender, counted, type, topic, number, event }: Arrival): JournalEntry | undefined {
    const { now } = this;
    if (this.#wasCopied(sender, number)) return;
    let known = this.#senders.get(sender);
    if (!counted && known && number <= known.last[1]) return;
    if (!known || !this.isRemembered(known.last)) {
      this.#forgetIdleSenders();
      this.#senders.set(sender, known = { last: [sender, 0, 0, now], ...noEntries() });
    }
    const [, highest, count] = known.last;
    const mark = known.last = [sender, Math.max(highest, number), counted ? count + 1 : 0, now] as const;
    const entry = { type, topic, number, event, mark };
    this.#push(entry);
    return entry;
  }

  highestOf(sender: string): number {
    return this.#senders.get(sender)?.last[1] ?? 0;
  }

  /** The last marks of the senders that have written at or after `position`. */
  *marksSince(position: number): Iterable<Mark> {
    for (const { last, lastPosition } of this.#senders.values()) if (lastPosition >= position) yield last;
  }

  /** The position of the first entry that is beyond `marks`. A sender's marks only rise, so each takes a binary search. */
  firstBeyond(marks: ReadonlyMap<string, Mark>): number {
    let first = this.end;
    for (const [sender, { positions }] of this.#senders) {
      const [, highest = -1, count = -1] = marks.get(sender) ?? [];
      let [low, high] = [0, positions.length];
      while (low < high) {
        const middle = (low + high) >>> 1;
        const { mark } = this.at(positions.peek(middle)!)!;
        if (mark[1] <= highest && mark[2] <= count) low = middle + 1;
        else high = middle;
      }
      first = Math.min(first, positions.peek(low) ?? first);
    }
    return first;
  }

  /** The marks of a client that has passed everything. */
  marks(): Mark[] {
    this.#forgetIdleSenders();
    return Array.from(this.#senders.values(), ({ last }) => last);
  }

  /** A mark outlives its entries by two histories, so no gateway still has an entry whose mark another has dropped. */
  isRemembered([, , , at]: Mark): boolean {
    return this.now - at <= 3 * this.limits.history;
  }

  /** Why the entries that are here do not continue `cursor`, or `undefined` if they do. */
  faultOf({ lineage, at }: JournalCursor, marks: ReadonlyMap<string, Mark>): string | undefined {
    const { now, limits: { history } } = this;
    if (lineage !== this.lineage) return "The gateways were restarted or reconfigured, or the group has merged";
    if (now - at > history) return `The client was behind by more than the gateway's "history" of ${history} ms`;
    this.#trim();
    for (const [sender, { evicted }] of this.#senders) {
      if (!evicted || now - evicted[3] > 2 * history) continue;
      const [, highest = 0, count = 0] = marks.get(sender) ?? [];
      if (evicted[1] > highest || evicted[2] > count) return `The client was behind by more than "historyBytes"`;
    }
    return undefined;
  }

  /** The journal as it is when the first chunk is taken. */
  *write(): Generator<Uint8Array> {
    const entries = Array.from({ length: this.#entries.length }, (_, i) => this.#entries.peek(i)!);
    const senders = Array.from(this.#senders.values(), ({ last, evicted }) => ({ last, evicted }));
    yield encodeDelimited({ lineage: this.lineage, at: this.now, senders });
    for (let i = 0; i < entries.length; i += ENTRIES_PER_CHUNK) {
      yield encodeDelimited(entries.slice(i, i + ENTRIES_PER_CHUNK));
    }
  }

  #wasCopied(sender: string, number: number): boolean {
    if (this.#copied && this.now > this.#copied.until) this.#copied = undefined;
    if (!this.#copied) return false;
    return this.#copied.ids.has(`${sender}-${number}`) || number <= (this.#senders.get(sender)?.evicted?.[1] ?? 0);
  }

  #push(entry: JournalEntry): void {
    const sender = this.#senders.get(entry.mark[0]);
    sender?.positions.push(sender.lastPosition = this.end);
    this.#entries.push(entry);
    this.writtenBytes += costOf(entry);
    this.#heldBytes += costOf(entry);
    this.#trim();
  }

  #trim(): void {
    const { history, historyBytes } = this.limits;
    const oldest = this.now - history;
    for (let entry; (entry = this.#entries.peek()); this.first++) {
      // A lone entry may be of any size, so that a subscriber that keeps up gets it.
      if (entry.mark[3] >= oldest && (this.#heldBytes <= historyBytes || this.#entries.length === 1)) return;
      this.#entries.shift();
      this.#heldBytes -= costOf(entry);
      const sender = this.#senders.get(entry.mark[0]);
      if (sender?.positions.peek() !== this.first) continue;
      sender.positions.shift();
      sender.evicted = entry.mark;
    }
  }

  #forgetIdleSenders(): void {
    this.#trim();
    for (const [sender, { last }] of this.#senders) if (!this.isRemembered(last)) this.#senders.delete(sender);
  }
}

function noEntries(): Pick<SenderMarks, "lastPosition" | "positions"> {
  return { lastPosition: -1, positions: new Queue() };
}
