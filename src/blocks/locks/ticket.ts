/** One place of this member in a queue, from joining it to leaving it. Its waits reject once it has ended. */
import type { Clock } from "../../base/adapter.ts";
import { abortable, deferred, onAbort } from "../../base/waiting.ts";
import { excluded } from "./failures.ts";
import { floorOf, reserveOf } from "./token_floor.ts";
import type { QueueOperation, TokenGrant, WaitQueue } from "./wait_queue.ts";

/** What a ticket needs of its queue. */
export interface TicketContext {
  readonly queue: WaitQueue;
  readonly clock: Clock;
  submit(step: QueueOperation, signal?: AbortSignal): Promise<TokenGrant | undefined>;
  /** The ticket has ended, and has been given back or could not be. */
  done(): void;
}

export class Ticket {
  /** Whether it outlasts a view without a quorum, because a lease covers it. */
  leased = false;
  /** Whether a job runs under it, whose caller ends it once the job has returned. */
  hasJob = false;
  readonly #id: string;
  readonly #context: TicketContext;
  readonly #ended = new AbortController();
  readonly #givenBack = deferred();
  #claimed = false;
  #wake: (() => void) | undefined;
  #left: Promise<void> | undefined;

  constructor(id: string, context: TicketContext) {
    this.#id = id;
    this.#context = context;
  }

  get signal(): AbortSignal {
    return this.#ended.signal;
  }

  /** Waits to be first, and takes a token. `sentAt` is when the claim left, which is when its lease began. */
  async claim(leaseMs: number, floor: (() => number) | undefined): Promise<TokenGrant & { readonly sentAt: number }> {
    const { queue, clock } = this.#context;
    const id = this.#id;
    const pending = reserveOf(queue);
    const reserve = pending && await this.#await(Promise.resolve(pending));
    for (;;) {
      const least = reserve ? reserve.floor ?? await this.#await(reserve.readFloor()) : 0;
      // A merge that this side lost may have dropped the ticket.
      if (!queue.has(id)) await this.#submit({ kind: "join", ticket: id });
      else if (queue.first !== id) await this.#wait((wake) => void (this.#wake = wake));
      else {
        const sentAt = clock.now();
        const grant = await this.#submit({
          kind: "claim",
          ticket: id,
          leaseMs,
          floor: Math.max(floorOf(floor), least),
        });
        if (!(this.#claimed = grant !== undefined && queue.first === id)) continue;
        if (!reserve || await this.#await(reserve.cover(grant!.token))) return { ...grant!, sentAt };
      }
    }
  }

  /** Resolves with the time from which a quorum has granted a new lease. */
  async renew(): Promise<number> {
    const sentAt = this.#context.clock.now();
    if (await this.#submit({ kind: "renew", ticket: this.#id })) return sentAt;
    throw excluded();
  }

  sleepUntil(time: number): Promise<void> {
    const { clock } = this.#context;
    // A real timer may fire a little early.
    return this.#wait((wake) => clock.after(Math.max(time - clock.now(), 0), wake))
      .then(() => clock.now() < time ? this.sleepUntil(time) : undefined);
  }

  /** The queue has changed. */
  review(): void {
    if (this.#claimed && this.#context.queue.first !== this.#id) this.end(excluded());
    this.#wake?.();
  }

  /** Aborts the signal first, and then gives the ticket back. Idempotent, and never rejects. */
  end(reason: unknown): Promise<void> {
    const { submit, done } = this.#context;
    this.#ended.abort(reason);
    this.#givenBack.resolve();
    return this.#left ??= submit({ kind: "leave", ticket: this.#id }).then(done, done);
  }

  /** Ends it, but not under a running job: that gets only the signal, and the promise says when it has heeded it. */
  resign(reason: unknown): Promise<void> | undefined {
    if (!this.hasJob) return void this.end(reason);
    this.#ended.abort(reason);
    return this.#givenBack.promise;
  }

  async #submit(step: QueueOperation): Promise<TokenGrant | undefined> {
    return await this.#context.submit(step, this.signal).finally(() => this.signal.throwIfAborted());
  }

  async #await<T>(work: Promise<T>): Promise<T> {
    return await abortable(work, this.signal, "The wait").finally(() => this.signal.throwIfAborted());
  }

  async #wait(start: (wake: () => void) => (() => void) | undefined): Promise<void> {
    this.signal.throwIfAborted();
    const stops: ((() => void) | undefined)[] = [];
    await new Promise<void>((wake) => stops.push(start(wake), onAbort(this.signal, wake)));
    for (const stop of stops) stop?.();
    this.signal.throwIfAborted();
  }
}
