import { reasonOf } from "../../errors.ts";
import { Queue } from "../../queue.ts";
import { isThenable } from "../../waiting.ts";
import { MessageError } from "../api/errors.ts";
import type { Message } from "../api/message.ts";
import type { Namespace } from "../namespace.ts";
import type { Claim, Claimable } from "./claim.ts";

type Input = Message | Message[];

/** One handler of one message type. Its backlog is bounded by the credit that the backlog holds. */
export class Subscription {
  readonly #namespace: Namespace;
  readonly #handler: (input: never) => unknown;
  readonly #concurrency: number;
  readonly #backlog = new Queue<{ input: Input; claim: Claim; source: Claimable }>();
  #running = 0;
  #active = true;

  constructor(namespace: Namespace, handler: (input: never) => unknown, concurrency: number) {
    this.#namespace = namespace;
    this.#handler = handler;
    this.#concurrency = concurrency;
  }

  deliver(input: Input, source: Claimable): void {
    if (!this.#active) return;
    if (this.#running >= this.#concurrency) this.#backlog.push({ input, claim: source.claim(), source });
    else this.#run(input, source);
  }

  cancel(): void {
    this.#active = false;
    for (const { claim } of this.#backlog.extract()) claim.release();
  }

  #run(input: Input, source: Pick<Claimable, "claim">): void {
    let result: unknown;
    try {
      result = this.#handler(input as never);
      if (result === undefined || !isThenable(result)) return;
    } catch (thrown) {
      result = Promise.reject(thrown);
    }
    this.#await(result, input, source.claim());
  }

  #await(result: unknown, input: Input, claim: Claim): void {
    this.#running++;
    Promise.resolve(result).then(() => this.#finish(claim), (thrown) => {
      claim.failure ??= { thrown };
      this.#report(input, thrown);
      this.#finish(claim);
    });
  }

  #finish(claim: Claim): void {
    this.#running--;
    claim.release();
    for (let next; this.#running < this.#concurrency && (next = this.#backlog.shift());) {
      const { input, claim, source } = next;
      source.asHandler(() => this.#run(input, { claim: () => claim.share() }));
      claim.release();
    }
  }

  #report(input: Input, cause: unknown): void {
    const { from, type, data } = Array.isArray(input) ? input[0] ?? {} : input;
    const message = `A handler of "${type}" threw: ${reasonOf(cause)}`;
    const error = new MessageError("handler-failed", message, { from, type, data, delivered: "yes", cause });
    this.#namespace.raise({ kind: "error", error });
  }
}
