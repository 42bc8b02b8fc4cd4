/**
 * The recent messages that a gateway keeps for its subscribers.
 *
 * Journals with the same lineage have taken the same messages since the same start, though each may interleave the
 * senders in its own way. So a cursor from one of them is good at all of them.
 */
import { z } from "zod";
import type { Clock } from "../../base/adapter.ts";
import { Queue } from "../../base/queue.ts";
import { type DelimitedReader, encodeDelimited, type JournalCursor, type Mark, markSchema } from "../protocol.ts";

/** What an entry takes in memory beyond its event, so that the limit in bytes limits the count too. */
const ENTRY_COST = 256;
const ENTRIES_PER_CHUNK = 256;

/** One message. `mark` is its sender's once it has been passed. */
export interface JournalEntry {
  readonly type: string;
  readonly number: number;
  readonly mark: Mark;
  readonly event: Uint8Array;
}

export interface JournalLimits {
  readonly history: number;
  readonly historyBytes: number;
}

/** A sender's last mark, and that of its last entry that is gone. */
interface SenderMarks {
  last: Mark;
  evicted?: Mark;
}

const headSchema = z.object({
  lineage: z.string(),
  at: z.number(),
  senders: z.array(z.object({ last: markSchema, evicted: markSchema.optional() })),
});
const chunkSchema = z.array(
  z.object({ type: z.string(), number: z.number(), mark: markSchema, event: z.instanceof(Uint8Array) }),
);

export function costOf({ event }: JournalEntry): number {
  return event.length + ENTRY_COST;
}

export class Journal {
  readonly lineage: string;
  readonly limits: JournalLimits;
  /** The position of the oldest entry. */
  first = 0;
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
    const { lineage, at, senders } = headSchema.parse(await reader.next(headSchema));
    const journal = new Journal(lineage, clock, limits, at);
    const ids = new Set<string>();
    for (const sender of senders) journal.#senders.set(sender.last[0], sender);
    for (let chunk; (chunk = await reader.next(chunkSchema));) {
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

  append(sender: string, number: number, type: string, event: Uint8Array): void {
    const { now } = this;
    if (this.#wasCopied(sender, number)) return;
    let known = this.#senders.get(sender);
    if (!known || !this.isRemembered(known.last)) {
      this.#forgetIdleSenders();
      this.#senders.set(sender, known = { last: [sender, 0, 0, now] });
    }
    const [, highest, count] = known.last;
    this.#push({ type, number, event, mark: known.last = [sender, Math.max(highest, number), count + 1, now] });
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
    yield encodeDelimited({ lineage: this.lineage, at: this.now, senders: [...this.#senders.values()] });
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
    this.#entries.push(entry);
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
      if (sender) sender.evicted = entry.mark;
    }
  }

  #forgetIdleSenders(): void {
    this.#trim();
    for (const [sender, { last }] of this.#senders) if (!this.isRemembered(last)) this.#senders.delete(sender);
  }
}
