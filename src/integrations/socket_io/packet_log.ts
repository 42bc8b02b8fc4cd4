/**
 * The latest broadcasts, which every server keeps so that any can tell what a client has missed.
 *
 * Servers deliver each sender's broadcasts in order, but interleave the senders as they come. So no single number says
 * what a client has got. Its offset names a view, and the last `seq` of each member of that view. A sender outside that
 * view either left before it, and then every server had delivered all of its broadcasts, or has joined since.
 */
import { z } from "zod";
import type { View } from "../../api/member.ts";
import { Queue } from "../../base/queue.ts";
import { type Broadcast, broadcast, count } from "./messages.ts";

const MOST_VIEWS = 256;
/** What an entry and each of its rooms take in memory, beyond their text. */
const ENTRY_BYTES = 256;
const ROOM_BYTES = 32;

export interface LoggedBroadcast {
  readonly sender: string;
  /** The `seq` of the view in which it was delivered. */
  readonly view: number;
  readonly broadcast: Broadcast;
}

interface LoggedView {
  readonly seq: number;
  /** Tells it from a view of the same `seq` on another side of a split. */
  readonly creator: string;
  readonly members: string[];
}

/** A place in the stream of broadcasts, as some server passed it. */
export interface LogPosition {
  readonly view: number;
  readonly seqs: ReadonlyMap<string, number>;
}

interface SenderLog {
  /** The highest `seq` delivered, and the highest that has been dropped or never came. */
  head: number;
  floor: number;
  /** The numbers of its entries in the log. */
  readonly entries: Queue<number>;
}

export interface LogSnapshot {
  readonly views: LoggedView[];
  readonly senders: [id: string, head: number, floor: number][];
  readonly entries: LoggedBroadcast[];
}

export const logSnapshot: z.ZodType<LogSnapshot, LogSnapshot> = z.object({
  views: z.array(z.object({ seq: count, creator: z.string(), members: z.array(z.string()) })),
  senders: z.array(z.tuple([z.string(), count, count])),
  entries: z.array(z.object({ sender: z.string(), view: count, broadcast })),
});

/** Whether a server at `position` had delivered an entry. A position that is older than the log covers nothing in it. */
export function covers(position: LogPosition | undefined, { sender, view, broadcast }: LoggedBroadcast): boolean {
  if (!position) return false;
  const seq = position.seqs.get(sender);
  return seq === undefined ? view < position.view : broadcast[1] <= seq;
}

export class PacketLog {
  readonly #maxBytes: number;
  readonly #senders = new Map<string, SenderLog>();
  #views: LoggedView[] = [];
  #entries = new Queue<LoggedBroadcast>();
  /** The number of the first entry. */
  #dropped = 0;
  #bytes = 0;

  constructor(maxBytes: number) {
    this.#maxBytes = maxBytes;
  }

  get bytes(): number {
    return this.#bytes;
  }

  /** The other side's broadcasts are not here, so no offset from before a merge holds. */
  enter({ seq, creator, members, merged }: View): void {
    const last = this.#views.at(-1);
    if (last?.seq === seq && creator.id.startsWith(last.creator)) return;
    const continues = last && last.seq < seq && !merged;
    this.#views.push({ seq, creator: creator.id.slice(0, 6), members: members.map(({ id }) => id) });
    this.#keepViews(continues ? MOST_VIEWS : 1);
  }

  /** Takes note of a delivered `seq`. False if it had been noted. */
  advance(sender: string, seq: number): boolean {
    const log = this.#logOf(sender);
    if (seq <= log.head) return false;
    if (seq > log.head + 1) this.lose(sender, seq - 1);
    log.head = seq;
    return true;
  }

  /** Takes note of a `seq` that will never be here. */
  lose(sender: string, seq: number): void {
    const log = this.#logOf(sender);
    log.floor = Math.max(log.floor, seq);
  }

  append(sender: string, broadcast: Broadcast): void {
    if (this.advance(sender, broadcast[1])) this.#add({ sender, view: this.#views.at(-1)!.seq, broadcast });
  }

  head(sender: string): number {
    return this.#senders.get(sender)?.head ?? 0;
  }

  /** The present position, with `sent` for this member, which delivers its own broadcasts before they come back. */
  offset(self: string, sent: number): string {
    return format(this.#views.at(-1)!, (id) => id === self ? sent : this.head(id));
  }

  /** Reads an offset, which may be anything that a client sends. It is `"ahead"` if its view may be yet to come. */
  resolve(offset: string): LogPosition | "ahead" | undefined {
    if (!/^[0-9a-z]{1,10}-\w{1,6}[.0-9a-z]{1,12000}$/.test(offset)) return undefined;
    const [name, ...numbers] = offset.split(".");
    const [seq, creator] = [parseInt(name, 36), name.split("-")[1]];
    const view = this.#views.findLast((view) => view.seq === seq && view.creator === creator);
    if (!view) return seq > (this.#views.at(-1)?.seq ?? -1) ? "ahead" : undefined;
    if (numbers.length !== view.members.length) return undefined;
    return { view: seq, seqs: new Map(view.members.map((id, rank) => [id, parseInt(numbers[rank] || "0", 36)])) };
  }

  /** Whether all that `position` covers has been delivered here, but for what its sender took with it. */
  hasReached({ seqs }: LogPosition): boolean {
    return this.#views.at(-1)!.members.every((id) => this.head(id) >= (seqs.get(id) ?? 0));
  }

  /** Whether every broadcast after `position` is still here. */
  isWholeAfter({ view, seqs }: LogPosition): boolean {
    return this.#views.some(({ seq }) => seq === view) &&
      this.#views.every(({ seq, members }) =>
        seq < view || members.every((id) => (this.#senders.get(id)?.floor ?? 0) <= (seqs.get(id) ?? 0))
      );
  }

  /**
   * The entries after `position` that are `wanted`, each with the offset that a client has once it has got that one.
   * `own` are this member's broadcasts that have not come back yet.
   */
  *after(
    position: LogPosition,
    own: readonly Omit<LoggedBroadcast, "view">[],
    wanted: (entry: LoggedBroadcast) => boolean,
  ): Generator<[Broadcast, string]> {
    const seqs = new Map(position.seqs);
    const present = this.#views.at(-1)!.seq;
    const { length } = this.#entries;
    for (let i = this.#firstAfter(position); i < length + own.length; i++) {
      const entry = this.#entries.peek(i) ?? { ...own[i - length], view: present };
      if (covers(position, entry)) continue;
      seqs.set(entry.sender, entry.broadcast[1]);
      if (!wanted(entry)) continue;
      const view = this.#views.findLast(({ seq }) => seq === Math.max(entry.view, position.view))!;
      yield [entry.broadcast, format(view, (id) => seqs.get(id) ?? 0)];
    }
  }

  snapshot(): LogSnapshot {
    return {
      views: this.#views,
      senders: [...this.#senders].map(([id, { head, floor }]) => [id, head, floor]),
      entries: Array.from({ length: this.#entries.length }, (_, index) => this.#entries.peek(index)!),
    };
  }

  load({ views, senders, entries }: LogSnapshot): void {
    this.#views = views;
    this.#entries = new Queue();
    this.#dropped = this.#bytes = 0;
    this.#senders.clear();
    for (const [id, head, floor] of senders) {
      const log = this.#logOf(id);
      Object.assign(log, { head: Math.max(head, log.head), floor: Math.max(floor, log.floor) });
    }
    for (const entry of entries) this.#add(entry);
  }

  #add(entry: LoggedBroadcast): void {
    const frames = entry.broadcast[5];
    // Received bytes would keep the whole of a shared buffer alive.
    if (typeof frames !== "string") entry.broadcast[5] = frames.map((frame) => frame.slice());
    this.#logOf(entry.sender).entries.push(this.#dropped + this.#entries.length);
    this.#entries.push(entry);
    this.#bytes += bytesOf(entry.broadcast);
    while (this.#bytes > this.#maxBytes) this.#dropFirst();
  }

  #dropFirst(): void {
    const { sender, broadcast } = this.#entries.shift()!;
    const log = this.#logOf(sender);
    log.entries.shift();
    log.floor = Math.max(log.floor, broadcast[1]);
    this.#dropped++;
    this.#bytes -= bytesOf(broadcast);
  }

  #keepViews(most: number): void {
    if (this.#views.length <= most) return;
    this.#views = this.#views.slice(-most);
    while (this.#entries.length > 0 && (most === 1 || this.#entries.peek()!.view < this.#views[0].seq)) {
      this.#dropFirst();
    }
    const members = new Set(this.#views.flatMap(({ members }) => members));
    for (const id of this.#senders.keys()) if (!members.has(id)) this.#senders.delete(id);
  }

  /** The index of the first entry that `position` does not cover. */
  #firstAfter(position: LogPosition): number {
    let first = this.#entries.length;
    for (const { entries } of this.#senders.values()) {
      let [low, high] = [0, entries.length];
      while (low < high) {
        const middle = low + high >> 1;
        if (covers(position, this.#entries.peek(entries.peek(middle)! - this.#dropped)!)) low = middle + 1;
        else high = middle;
      }
      if (low < entries.length) first = Math.min(first, entries.peek(low)! - this.#dropped);
    }
    return first;
  }

  #logOf(sender: string): SenderLog {
    let log = this.#senders.get(sender);
    if (!log) this.#senders.set(sender, log = { head: 0, floor: 0, entries: new Queue() });
    return log;
  }
}

function format({ seq, creator, members }: LoggedView, seqOf: (member: string) => number): string {
  let offset = `${seq.toString(36)}-${creator}`;
  for (const id of members) offset += seqOf(id) === 0 ? "." : `.${seqOf(id).toString(36)}`;
  return offset;
}

function bytesOf([namespace, , rooms, except, , frames]: Broadcast): number {
  let bytes = ENTRY_BYTES + namespace.length;
  for (const room of rooms) bytes += ROOM_BYTES + String(room).length;
  for (const room of except) bytes += ROOM_BYTES + String(room).length;
  if (typeof frames === "string") return bytes + frames.length;
  return frames.reduce((sum, frame) => sum + ENTRY_BYTES + frame.length, bytes);
}
