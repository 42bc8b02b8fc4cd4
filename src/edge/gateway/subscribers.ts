/** A gateway's subscribers, by what they want, so that a message costs nothing for those who do not want it. */
import type { Clock } from "../../base/adapter.ts";
import type { Fail } from "../../base/guard.ts";
import { TopicMap } from "../../features/topics/topic_map.ts";
import type { Journal, JournalEntry } from "./journal.ts";
import type { JournalWatcher } from "./journal_replica.ts";
import { type FrameSink, type Interest, STALE_SHARE, SubscriberStream } from "./subscriber_stream.ts";

type Audience = Set<SubscriberStream>;
type Index = Pick<TopicMap<Audience>, "get" | "set">;

export class Subscribers implements JournalWatcher {
  readonly #fail: Fail;
  readonly #all: Audience = new Set();
  /** For messages without a topic. */
  readonly #byType = new Map<string, Audience>();
  readonly #byTopic = new TopicMap<Audience>();
  /** Those that have something to send, or are behind. */
  readonly #due: Audience = new Set();
  /** The journal's `writtenBytes` when all were last made due. */
  #sweptBytes = 0;
  #advancing = false;
  #closed = false;

  constructor(fail: Fail) {
    this.#fail = fail;
  }

  /** Starts a subscriber, which is in `group` until it ends. */
  add(journal: Journal, interest: Interest, sink: FrameSink, clock: Clock, group: Audience): SubscriberStream {
    const ended = () => {
      for (const audience of [this.#all, this.#due, group]) audience.delete(subscriber);
      for (const type of subscriber.types) if (!leave(this.#byType, type, subscriber)) this.#byType.delete(type);
      for (const topic of subscriber.topics) {
        if (!leave(this.#byTopic, topic, subscriber)) this.#byTopic.set(topic, undefined);
      }
    };
    const fail = (cause: unknown) => this.#drop(subscriber, cause);
    const subscriber: SubscriberStream = new SubscriberStream(journal, interest, sink, clock, ended, fail);
    for (const audience of [this.#all, this.#due, group]) audience.add(subscriber);
    for (const type of subscriber.types) enter(this.#byType, type, subscriber);
    for (const topic of subscriber.topics) enter(this.#byTopic, topic, subscriber);
    // Its journal may have been superseded while its request waited.
    if (journal.superseded) this.#advanceSoon();
    return subscriber;
  }

  appended(journal: Journal, entry: JournalEntry): void {
    const offer = (audience: Audience | undefined) => {
      for (const subscriber of audience ?? []) {
        subscriber.offer(journal, entry);
        this.#due.add(subscriber);
      }
    };
    // One that was overtaken may show any subscriber that it has missed another.
    if (entry.number < entry.mark[1]) offer(this.#all);
    else if (entry.topic === undefined) offer(this.#byType.get(entry.type));
    else offer(this.#byTopic.match(entry.topic, (one, other) => (offer(one), other)));
    if (journal.writtenBytes - this.#sweptBytes < STALE_SHARE * journal.limits.historyBytes) return this.#advanceSoon();
    this.#sweep(journal.writtenBytes);
  }

  superseded(): void {
    this.#sweep(0);
  }

  /** Ends them all, after what they have to send. */
  close(): void {
    this.#closed = true;
    this.#sweep(0);
  }

  #sweep(writtenBytes: number): void {
    this.#sweptBytes = writtenBytes;
    for (const subscriber of this.#all) this.#due.add(subscriber);
    this.#advanceSoon();
  }

  /** After the channel's turn, so that what came together shares a frame and no handler waits for a client. */
  #advanceSoon(): void {
    if (this.#advancing || this.#due.size === 0) return;
    this.#advancing = true;
    queueMicrotask(() => {
      this.#advancing = false;
      for (const subscriber of this.#due) {
        subscriber.advance();
        if (this.#closed) subscriber.close();
        if (!subscriber.behind) this.#due.delete(subscriber);
      }
    });
  }

  /** Its client comes back with its cursor, so a fault in one stream costs nothing else. */
  #drop(subscriber: SubscriberStream, cause: unknown): void {
    subscriber.close();
    this.#fail(cause);
  }
}

function enter(index: Index, key: string, subscriber: SubscriberStream): void {
  index.set(key, (index.get(key) ?? new Set<SubscriberStream>()).add(subscriber));
}

/** Whether any others remain. */
function leave(index: Pick<Index, "get">, key: string, subscriber: SubscriberStream): boolean {
  const audience = index.get(key);
  audience?.delete(subscriber);
  return Boolean(audience?.size);
}
