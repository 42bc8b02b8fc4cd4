/**
 * One response to `subscribe`. It has no queue, only a position in the journal, and makes a frame when its reader asks
 * for one. So a slow client costs nothing until the journal moves past it, and is dropped then.
 */
import type { Clock } from "../../base/adapter.ts";
import { type Fail, guardCallback, guardClock } from "../../base/guard.ts";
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

export class SubscriberStream {
  readonly stream: ReadableStream<Uint8Array>;
  readonly #journal: Journal;
  readonly #types: ReadonlySet<string>;
  readonly #clock: Clock;
  readonly #ended: () => void;
  readonly #renewAt: number;
  /** What the client had passed when it came, by sender. */
  readonly #held: Map<string, Mark>;
  /** The marks that have changed since the last frame, and the cost of the entries that changed them. */
  readonly #marks = new Map<string, Mark>();
  #passedBytes = 0;
  #position: number;
  #at: number;
  #sentBytes = 0;
  #wanted = false;
  #due = false;
  #controller: ReadableStreamDefaultController<Uint8Array> | undefined;
  #cancelTimer: (() => void) | undefined;

  /** Starts after `cursor`, or else at the present. */
  constructor(
    journal: Journal,
    types: readonly string[],
    cursor: JournalCursor | undefined,
    clock: Clock,
    ended: () => void,
    fail: Fail,
  ) {
    this.#journal = journal;
    this.#types = new Set(types);
    this.#clock = guardClock(clock, fail);
    this.#ended = ended;
    this.#renewAt = journal.now + journal.limits.history;
    this.#held = new Map(cursor?.marks.filter((mark) => journal.isRemembered(mark)).map((mark) => [mark[0], mark]));
    const fault = cursor && journal.faultOf(cursor, this.#held);
    const resumes = cursor !== undefined && fault === undefined;
    const marks = resumes ? [...this.#held.values()] : this.#startAfresh(cursor?.marks ?? []);
    this.#position = resumes ? journal.first : journal.end;
    // At once, since in a full journal the oldest entry goes with the next message.
    for (let entry; (entry = journal.at(this.#position)) && this.#isHeld(entry);) this.#position++;
    this.#at = resumes ? cursor.at : journal.now;
    this.stream = new ReadableStream({
      start: (controller) => void (this.#controller = controller),
      pull: guardCallback<unknown>(() => {
        this.#wanted = true;
        this.advance();
      }, fail),
      cancel: () => this.#stop(),
    }, { highWaterMark: 0 });
    this.#send({ lineage: journal.lineage, at: this.#at, marks, events: fault ? [encodeGap(fault)] : [] });
  }

  /** Sends what is new, if the reader is waiting. */
  advance(): void {
    const journal = this.#journal;
    if (!this.#controller) return;
    if (this.#position < journal.first) return this.close();
    if (!this.#wanted) return;
    const frameBytes = Math.min(FRAME_BYTES, journal.limits.historyBytes / 8);
    const events: Uint8Array[] = [];
    for (let entry; this.#passedBytes < frameBytes && (entry = journal.at(this.#position)); this.#position++) {
      this.#pass(entry, events);
    }
    const next = journal.at(this.#position);
    const renew = this.#sentBytes >= RESPONSE_BYTES || journal.now >= this.#renewAt || (journal.superseded && !next);
    if (events.length === 0 && this.#passedBytes < frameBytes && !renew && !this.#due) return;
    this.#at = Math.max(this.#at, next?.mark[3] ?? journal.now);
    this.#send({ at: this.#at, marks: [...this.#marks.values()], events, ...renew && { renew } });
    if (renew) this.close();
  }

  /** Ends the response. */
  close(): void {
    const controller = this.#controller;
    this.#stop();
    controller?.close();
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

  #pass(entry: JournalEntry, events: Uint8Array[]): void {
    const [sender] = entry.mark;
    const held = this.#held.get(sender);
    this.#passedBytes += costOf(entry);
    if (!held || entry.number > held[1]) {
      this.#marks.set(sender, entry.mark);
      if (this.#types.has(entry.type)) events.push(entry.event);
    } else if (!this.#isHeld(entry)) {
      // More messages lie below the client's mark than it has passed, and which of them it lacks is not known.
      events.push(encodeGap("An unordered or unreliable message was overtaken or lost while the client reconnected"));
      this.#held.set(sender, [sender, held[1], UNCOUNTED, held[3]]);
    }
  }

  /** Ends the stream after a fault, with no last frame. */
  break(): void {
    this.#controller?.close();
    this.#stop();
  }

  #send(frame: StreamFrame): void {
    const bytes = encodeDelimited(frame);
    this.#sentBytes += bytes.length;
    this.#marks.clear();
    this.#passedBytes = 0;
    this.#wanted = this.#due = false;
    this.#arm();
    this.#controller!.enqueue(bytes);
  }

  #arm(): void {
    this.#cancelTimer?.();
    this.#cancelTimer = this.#clock.after(KEEP_ALIVE_MS, () => {
      this.#due = true;
      if (!this.#wanted && this.#journal.now >= this.#renewAt) return this.close();
      this.#arm();
      this.advance();
    });
  }

  #stop(): void {
    if (!this.#controller) return;
    this.#controller = undefined;
    this.#cancelTimer?.();
    this.#ended();
  }
}
