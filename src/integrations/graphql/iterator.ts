import { MusterError } from "../../base/errors.ts";
import { Queue } from "../../base/queue.ts";
import { type Deferred, deferred } from "../../base/waiting.ts";
import type { TriggerListener } from "./triggers.ts";

const DONE = { done: true, value: undefined } as const;

/** Starts to listen, and returns the function that stops that. */
export type Listen = (listener: TriggerListener) => () => void;

/**
 * The events of some triggers. It subscribes at the first `next`, since GraphQL drops some iterators unread. After a
 * failure it yields what it holds, then throws, and then is done.
 */
export class EventIterator<T> implements AsyncIterableIterator<T> {
  readonly #maxQueued: number;
  readonly #readers = new Queue<Deferred<IteratorResult<T>>>();
  #events = new Queue<T>();
  #sources: readonly Listen[];
  #stops: (() => void)[] = [];
  #ended = false;
  #failure: { readonly error: unknown } | undefined;

  constructor(sources: readonly Listen[], maxQueued: number) {
    this.#sources = sources;
    this.#maxQueued = maxQueued;
  }

  next(): Promise<IteratorResult<T>> {
    const reader = deferred<IteratorResult<T>>();
    this.#readers.push(reader);
    this.#start();
    this.#serve();
    return reader.promise;
  }

  return(): Promise<IteratorResult<T>> {
    this.#events = new Queue();
    this.#end(undefined);
    return Promise.resolve(DONE);
  }

  throw(error: unknown): Promise<never> {
    this.return();
    return Promise.reject(error);
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  #start(): void {
    const sources = this.#sources;
    this.#sources = [];
    try {
      for (const listen of sources) {
        this.#stops.push(listen({ event: (event) => this.#add(event as T), ended: (error) => this.#end({ error }) }));
      }
    } catch (error) {
      this.#end({ error });
    }
  }

  #add(event: T): void {
    if (this.#events.length >= this.#maxQueued) {
      const message = `The subscriber fell ${this.#maxQueued} events behind: subscribe again, or raise "maxQueued"`;
      return this.#end({ error: new MusterError("overloaded", message) });
    }
    this.#events.push(event);
    this.#serve();
  }

  #end(failure: { readonly error: unknown } | undefined): void {
    if (this.#ended && failure) return;
    this.#ended = true;
    this.#failure = failure;
    this.#sources = [];
    for (const stop of this.#stops.splice(0)) stop();
    this.#serve();
  }

  #serve(): void {
    while (this.#readers.length > 0 && (this.#events.length > 0 || this.#ended)) {
      const reader = this.#readers.shift()!;
      if (this.#events.length > 0) reader.resolve({ done: false, value: this.#events.shift()! });
      else if (!this.#failure) reader.resolve(DONE);
      else {
        reader.reject(this.#failure.error);
        this.#failure = undefined;
      }
    }
  }
}
