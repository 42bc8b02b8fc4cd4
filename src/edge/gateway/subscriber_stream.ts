/**
 * One response to `subscribe`. It has no queue, only a position in the journal, and makes a frame when its reader asks
 * for one. So a slow client costs nothing until the journal moves past it, and is dropped then.
 *
 * One that has reached the journal's end is _live_: it is offered the entries that it wants, up to one frame of them,
 * and never looks at the others.
 */
import type { Clock } from "../../base/adapter.ts";
import { type Fail, guardCallback } from "../../base/guard.ts";
import { coversTopic } from "../../wire/topic.ts";
import {
  encodeDelimited,
  encodeGap,
  type JournalCursor,
  KEEP_ALIVE_MS,
  type Mark,
  type StreamFrame,
} from "../protocol.ts";
import { costOf, type Journal, type JournalEntry } from "./journal.ts";

/** How much of the journal one frame covers. */
const FRAME_BYTES = 256 * 1024;
/** A response ends after this much, which limits what a server or proxy that ignores back-pressure can pile up. */
const RESPONSE_BYTES = 8 * 1024 * 1024;
/** The count of a mark below which the client has been told of a gap. */
const UNCOUNTED = Number.MAX_SAFE_INTEGER;

/** A client gets its position anew when this share of the journal has passed it by, so that it can still resume. */
export const STALE_SHARE = 1 / 4;

/** What a client has asked for, and may have. */
export interface Interest {
  readonly types: readonly string[];
  readonly topics: readonly string[];
  readonly cursor?: JournalCursor;
  /** When its grant ends, on the gateway's clock. */
  readonly endsAt: number;
}

/** Where frames go. Its owner calls `advance` when it has become ready. */
export interface FrameSink {
  /** Whether the client is waiting for a frame. The first and the last are written anyway. */
  readonly ready: boolean;
  write(frame: Uint8Array): void;
  end(): void;
}

export class SubscriberStream {
  readonly types: readonly string[];
  readonly topics: readonly string[];
  readonly #journal: Journal;
  readonly #clock: Clock;
  readonly #ended: () => void;
  readonly #fail: Fail;
  readonly #renewAt: number;
  readonly #endsAt: number;
  /** What the client had passed when it came, by sender. */
  readonly #held: Map<string, Mark>;
  /** Those of `#held` that this journal may not have reached. Until it has, any entry may show that one was overtaken. */
  readonly #ahead: Mark[];
  /** The next frame so far, and the cost of the entries that went into it. */
  readonly #marks = new Map<string, Mark>();
  #events: Uint8Array[] = [];
  #passedBytes = 0;
  /** While it is live, the marks of the entries from here on are yet to be taken. */
  #position: number;
  #live = false;
  #lastOffer: JournalEntry | undefined;
  #at: number;
  #sentBytes = 0;
  /** The journal's `writtenBytes` at the last frame. */
  #writtenBytes = 0;
  #sentAt = 0;
  #due = false;
  /** Absent once it has ended. */
  #sink: FrameSink | undefined;
  #cancelTimer: (() => void) | undefined;

  /** Starts after the cursor, or else at the present. */
  constructor(
    journal: Journal,
    { types, topics, cursor, endsAt }: Interest,
    sink: FrameSink,
    clock: Clock,
    ended: () => void,
    fail: Fail,
  ) {
    this.types = types;
    this.topics = topics;
    this.#journal = journal;
    this.#clock = clock;
    this.#sink = sink;
    this.#fail = fail;
    this.#ended = ended;
    this.#renewAt = journal.now + journal.limits.history;
    this.#endsAt = endsAt;
    this.#held = new Map(cursor?.marks.filter((mark) => journal.isRemembered(mark)).map((mark) => [mark[0], mark]));
    const fault = cursor && journal.faultOf(cursor, this.#held);
    const resumes = cursor !== undefined && fault === undefined;
    const marks = resumes ? [...this.#held.values()] : this.#startAfresh(cursor?.marks ?? []);
    this.#ahead = resumes ? marks.filter(([, , count]) => count > 0 && count < UNCOUNTED) : [];
    this.#position = resumes ? journal.firstBeyond(this.#held) : journal.end;
    this.#at = resumes ? cursor.at : journal.now;
    this.#send({ lineage: journal.lineage, at: this.#at, marks, events: fault ? [encodeGap(fault)] : [] });
    this.#arm();
  }

  /** Whether it has to hear of every entry, and not only of those that it wants. */
  get behind(): boolean {
    return !this.#live && this.#sink !== undefined;
  }

  /** Takes the journal's newest entry, which may be offered more than once. `advance` sends it. */
  offer(journal: Journal, entry: JournalEntry): void {
    if (!this.#live || journal !== this.#journal || entry === this.#lastOffer) return;
    this.#pass(this.#lastOffer = entry);
    if (this.#passedBytes < this.#frameBytes) return;
    this.#skipToEnd();
    this.#live = false;
  }

  /** Sends what is new, for as long as the client is waiting. It never throws. */
  advance(): void {
    try {
      while (this.#step() && this.behind);
    } catch (cause) {
      this.#fail(cause);
    }
  }

  /** Its grant has ended. The client is left where the last frame put it, and gets the rest only under a new grant. */
  expire(): void {
    if (!this.#sink) return;
    this.#send({ at: this.#at, marks: [], events: [], renew: true });
    this.close();
  }

  /** Ends the response. */
  close(): void {
    const sink = this.#sink;
    this.stop();
    sink?.end();
  }

  /** The client has gone. */
  stop(): void {
    if (!this.#sink) return;
    this.#sink = undefined;
    this.#live = false;
    this.#cancelTimer?.();
    this.#ended();
  }

  get #frameBytes(): number {
    return Math.min(FRAME_BYTES, this.#journal.limits.historyBytes / 8);
  }

  /** Whether it has sent a frame. */
  #step(): boolean {
    const journal = this.#journal;
    if (this.#clock.now() >= this.#endsAt) this.expire();
    if (!this.#live && this.#position < journal.first) this.close();
    if (!this.#sink?.ready) return false;
    if (this.#live) this.#skipToEnd();
    else this.#scan();
    const next = journal.at(this.#position);
    const renew = this.#sentBytes >= RESPONSE_BYTES || journal.now >= this.#renewAt || (journal.superseded && !next);
    const stale = journal.writtenBytes - this.#writtenBytes >= STALE_SHARE * journal.limits.historyBytes;
    if (this.#events.length === 0 && this.#passedBytes < this.#frameBytes && !renew && !stale && !this.#due) {
      return false;
    }
    this.#at = Math.max(this.#at, next?.mark[3] ?? journal.now);
    this.#send({ at: this.#at, marks: [...this.#marks.values()], events: this.#events, ...renew && { renew } });
    if (renew) this.close();
    return true;
  }

  #scan(): void {
    const journal = this.#journal;
    const ahead = this.#ahead;
    for (let entry; this.#passedBytes < this.#frameBytes && (entry = journal.at(this.#position)); this.#position++) {
      this.#pass(entry);
    }
    if (this.#position < journal.end) return;
    for (let mark; (mark = ahead.at(-1)) && journal.highestOf(mark[0]) >= mark[1];) ahead.pop();
    this.#live = ahead.length === 0;
  }

  #skipToEnd(): void {
    for (const mark of this.#journal.marksSince(this.#position)) {
      if (mark[1] > (this.#held.get(mark[0])?.[1] ?? 0)) this.#marks.set(mark[0], mark);
    }
    this.#position = this.#journal.end;
  }

  /** The marks of the present. Where the client has been further than this gateway, it must get nothing twice. */
  #startAfresh(passed: readonly Mark[]): Mark[] {
    const marks = new Map(this.#journal.marks().map((mark) => [mark[0], mark]));
    this.#held.clear();
    for (const [sender, highest] of passed) {
      if (highest <= (marks.get(sender)?.[1] ?? 0)) continue;
      const mark: Mark = [sender, highest, UNCOUNTED, this.#journal.now];
      this.#held.set(sender, mark);
      marks.set(sender, mark);
    }
    return [...marks.values()];
  }

  #isHeld({ number, mark: [sender, , count] }: JournalEntry): boolean {
    const held = this.#held.get(sender);
    return held !== undefined && number <= held[1] && count <= held[2];
  }

  #wants({ type, topic }: JournalEntry): boolean {
    return this.types.includes(type) && (topic === undefined || coversTopic(this.topics, topic));
  }

  #pass(entry: JournalEntry): void {
    const [sender] = entry.mark;
    const held = this.#held.get(sender);
    this.#passedBytes += costOf(entry);
    if (!held || entry.number > held[1]) {
      this.#marks.set(sender, entry.mark);
      if (this.#wants(entry)) this.#events.push(entry.event);
    } else if (!this.#isHeld(entry)) {
      // More messages lie below the client's mark than it has passed, and which of them it lacks is not known.
      this.#events.push(
        encodeGap("An unordered or unreliable message was overtaken or lost while the client reconnected"),
      );
      this.#held.set(sender, [sender, held[1], UNCOUNTED, held[3]]);
    }
  }

  #send(frame: StreamFrame): void {
    const bytes = encodeDelimited(frame);
    this.#sentBytes += bytes.length;
    this.#writtenBytes = this.#journal.writtenBytes;
    this.#marks.clear();
    this.#events = [];
    this.#lastOffer = undefined;
    this.#passedBytes = 0;
    this.#due = false;
    this.#sentAt = this.#clock.now();
    this.#sink!.write(bytes);
  }

  /** A frame leaves the timer as it is, which costs less than to set it anew each time. */
  #arm(): void {
    const now = this.#clock.now();
    const at = Math.min((this.#due ? now : this.#sentAt) + KEEP_ALIVE_MS, this.#endsAt);
    this.#cancelTimer = this.#clock.after(
      Math.max(1, Math.ceil(at - now)),
      guardCallback(() => this.#ring(), this.#fail),
    );
  }

  #ring(): void {
    this.#due ||= this.#clock.now() + 1 >= this.#sentAt + KEEP_ALIVE_MS;
    if (this.#due && !this.#sink!.ready && this.#journal.now >= this.#renewAt) return this.close();
    this.advance();
    if (this.#sink) this.#arm();
  }
}
