import type { ChannelEvent } from "../../api/events.ts";
import { MusterError } from "../../base/errors.ts";
import { Queue } from "../../base/queue.ts";
import { type Deferred, deferred } from "../../base/waiting.ts";
import type { Holdable, PendingConsumers } from "./pending_consumers.ts";

/** Events other than messages hold no credit, so they need a limit of their own. */
const MOST_NOTICES = 65_536;

type NextEvent = IteratorResult<ChannelEvent, undefined>;

/** One `events()` iterator. A message holds its sender's credit until the consumer has taken it. */
export class EventStream implements AsyncIterableIterator<ChannelEvent> {
  readonly #backlog = new Queue<{ event: ChannelEvent; hold: PendingConsumers | undefined }>();
  readonly #readers = new Queue<Deferred<NextEvent>>();
  readonly #detach: () => void;
  #notices = 0;
  #ended = false;
  #error: MusterError | undefined;

  constructor(detach: () => void) {
    this.#detach = detach;
  }

  /** Only a message has a `source`. */
  push(event: ChannelEvent, source?: Holdable): void {
    if (this.#ended) return;
    const reader = this.#readers.shift();
    if (reader) return reader.resolve({ value: event, done: false });
    this.#backlog.push({ event, hold: source?.hold() });
    if (source || ++this.#notices < MOST_NOTICES) return;
    this.#error = new MusterError("overloaded", `An iterator fell ${MOST_NOTICES} events behind: read it, or end it`);
    this.end();
  }

  /** Takes no more events. Those that it has can still be read. */
  end(): void {
    this.#ended = true;
    this.#detach();
    for (const reader of this.#readers.extract()) reader.resolve({ value: undefined, done: true });
  }

  next(): Promise<NextEvent> {
    const item = this.#backlog.shift();
    if (item) {
      if (item.hold) item.hold.release();
      else this.#notices--;
      return Promise.resolve({ value: item.event, done: false });
    }
    if (this.#ended) return this.#error ? Promise.reject(this.#error) : this.return();
    const reader = deferred<NextEvent>();
    this.#readers.push(reader);
    return reader.promise;
  }

  return(): Promise<NextEvent> {
    this.end();
    for (const { hold } of this.#backlog.extract()) hold?.abandon();
    return Promise.resolve({ value: undefined, done: true });
  }

  [Symbol.asyncIterator](): this {
    return this;
  }
}
