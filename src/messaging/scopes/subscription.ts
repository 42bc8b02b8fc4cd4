/** One handler of one message type. Its backlog is bounded by the credit that the backlog holds. */
import { MessageError } from "../../api/errors.ts";
import type { Message } from "../../api/message.ts";
import { copyBytes } from "../../base/bytes.ts";
import { reasonOf } from "../../base/errors.ts";
import { Queue } from "../../base/queue.ts";
import { isThenable } from "../../base/waiting.ts";
import type { Holdable, PendingConsumers } from "./pending_consumers.ts";

type Input = Message | Message[];

/** Where a handler's failure is raised. */
interface ErrorSink {
  raise(notice: { readonly kind: "error"; readonly error: MessageError }): void;
}

export class Subscription {
  /** Whether the handler neither changes a byte payload, nor keeps it once it has finished. */
  readonly borrows: boolean;
  readonly #scope: ErrorSink;
  readonly #handler: (input: never) => unknown;
  readonly #concurrency: number;
  readonly #backlog = new Queue<{ input: Input; hold: PendingConsumers; source: Holdable }>();
  #running = 0;
  #active = true;

  constructor(scope: ErrorSink, handler: (input: never) => unknown, concurrency: number, borrows = false) {
    this.borrows = borrows;
    this.#scope = scope;
    this.#handler = handler;
    this.#concurrency = concurrency;
  }

  deliver(input: Input, source: Holdable): void {
    if (!this.#active) return;
    if (this.#running >= this.#concurrency) this.#backlog.push({ input, hold: source.hold(), source });
    else this.#run(input, source);
  }

  cancel(): void {
    this.#active = false;
    for (const { hold } of this.#backlog.extract()) hold.abandon();
  }

  #run(input: Input, source: Pick<Holdable, "hold">): void {
    let result: unknown;
    try {
      result = this.#handler(input as never);
      if (result === undefined || !isThenable(result)) return;
    } catch (thrown) {
      result = Promise.reject(thrown);
    }
    this.#await(result, input, source.hold());
  }

  #await(result: unknown, input: Input, hold: PendingConsumers): void {
    this.#running++;
    Promise.resolve(result).then(() => this.#finish(hold), (thrown) => {
      hold.failure ??= { thrown };
      this.#report(input, thrown);
      this.#finish(hold);
    });
  }

  #finish(hold: PendingConsumers): void {
    this.#running--;
    hold.release();
    for (let next; this.#running < this.#concurrency && (next = this.#backlog.shift());) {
      const { input, hold, source } = next;
      source.asHandler(() => this.#run(input, { hold: () => hold.share() }));
      hold.release();
    }
  }

  #report(input: Input, cause: unknown): void {
    const { from, type, data: given } = Array.isArray(input) ? input[0] ?? {} : input;
    const data = this.borrows && given instanceof Uint8Array && given.length > 0 ? copyBytes(given) : given;
    const message = `A handler of "${type}" threw: ${reasonOf(cause)}`;
    const error = new MessageError("handler-failed", message, { from, type, data, delivered: "yes", cause });
    this.#scope.raise({ kind: "error", error });
  }
}
