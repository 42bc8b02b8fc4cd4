/** Gives each actor one turn at a time, in the order of arrival, and holds turns back while they may not start. */
import type { CallContext } from "../../api/message.ts";
import type { Clock } from "../../base/adapter.ts";
import { Queue } from "../../base/queue.ts";
import { isThenable } from "../../base/waiting.ts";
import { HostRefusal } from "../common/failures.ts";
import { Turn } from "../common/turn.ts";
import type { QueuedJob, Slot } from "./slot.ts";

/** The work of one turn. The turn lasts until what it returns has settled. */
export type TurnJob = (turn: Turn) => unknown;

export interface SchedulerParts {
  readonly clock: Clock;
  readonly maxQueued: number;
  mayStart(slot: Slot): boolean;
  /** A turn has ended, and the next has not begun. */
  ended(slot: Slot): void;
}

const GIVEN_UP = new HostRefusal("aborted", "no", "its caller gave up before it was its turn");

export class TurnScheduler {
  /** How many jobs wait. */
  queued = 0;
  /** The slots whose turns last beyond the present tick. */
  readonly running: Set<Slot> = new Set();
  readonly #parts: SchedulerParts;
  /** Those with a queue and no turn. */
  readonly #blocked = new Set<Slot>();

  constructor(parts: SchedulerParts) {
    this.#parts = parts;
  }

  /** Gives what `job` gives, without a promise where that can be. The caller must encode such a result at once. */
  run(slot: Slot, job: TurnJob, context?: CallContext, origin = ""): unknown {
    if (slot.isBusy || !this.#parts.mayStart(slot)) return this.enqueue(slot, job, context, origin);
    return this.#take(slot, slot.turn = new Turn(), job, true);
  }

  /** Only a call, which has a `context`, counts against the limit. */
  enqueue(slot: Slot, job: TurnJob, context?: CallContext, origin = ""): Promise<unknown> {
    if (context && slot.queue) this.#makeRoom(slot, slot.queue);
    const queue = slot.queue ??= new Queue();
    // The job goes on from here, so that it runs in its own call's asynchronous context.
    const result = new Promise<Turn>((start, refuse) => queue.push({ context, origin, start, refuse }))
      .then((turn) => this.#take(slot, turn, job, false));
    this.queued++;
    this.#next(slot);
    return result;
  }

  /** Starts a turn whether or not one may start, and waits for `job` unless it is abandoned. The slot must have none. */
  async force(slot: Slot, job: (turn: Turn) => Promise<void>): Promise<void> {
    const turn = slot.turn = new Turn();
    this.running.add(slot);
    await new Promise<void>((resolve, reject) => {
      turn.abandoned = resolve;
      job(turn).then(resolve, reject);
    }).finally(() => this.#end(slot, turn));
  }

  /** To be called when `mayStart` may have turned true. */
  resume(): void {
    for (const slot of [...this.#blocked]) this.#next(slot);
  }

  /** Fails the jobs that wait, or those that pass `test`. */
  refuse(slot: Slot, refusal: HostRefusal, test?: (job: QueuedJob) => boolean): void {
    for (const job of slot.queue?.extract(test) ?? []) {
      this.queued--;
      job.refuse(refusal);
    }
    if (slot.queue?.length) return;
    slot.queue = undefined;
    this.#blocked.delete(slot);
  }

  /** Fails the call whose turn it is. The turn lasts until its handler returns. */
  interrupt({ turn }: Slot, refusal: (begun: boolean) => HostRefusal): void {
    if (!turn) return;
    turn.refusal ??= refusal(turn.begun);
    turn.reject?.(turn.refusal);
  }

  /** Waits no longer for a turn that has been interrupted. */
  abandon(slot: Slot): void {
    slot.turn?.abandoned?.();
    if (slot.turn) this.#end(slot, slot.turn);
  }

  #makeRoom(slot: Slot, queue: Queue<QueuedJob>): void {
    const { maxQueued } = this.#parts;
    if (queue.length < maxQueued) return;
    // The oldest gives up first, as a rule, and a look at it alone keeps a refusal cheap.
    if (queue.peek()!.context?.signal.aborted !== false) this.refuse(slot, GIVEN_UP, hasBeenGivenUp);
    if (queue.length < maxQueued) return;
    const message = `${maxQueued} calls already wait for this actor: await some, or raise "maxQueued"`;
    throw new HostRefusal("overloaded", "no", message);
  }

  #take(slot: Slot, turn: Turn, job: TurnJob, isDirect: boolean): unknown {
    let result: unknown;
    turn.hasWaited = !isDirect;
    try {
      if (turn.refusal) throw turn.refusal;
      result = job(turn);
    } catch (thrown) {
      this.#end(slot, turn);
      throw thrown;
    }
    if (!isThenable(result)) {
      if (isDirect) this.#end(slot, turn);
      else this.#endBehind(slot, turn, result);
      return result;
    }
    this.running.add(slot);
    return new Promise((resolve, reject) => {
      turn.reject = reject;
      if (turn.refusal) reject(turn.refusal);
      Promise.resolve(result).then((value) => {
        resolve(value);
        this.#endBehind(slot, turn, value);
      }, (thrown) => {
        reject(thrown);
        this.#end(slot, turn);
      });
    });
  }

  /** A result may be part of the state, so the next turn must wait until it has been encoded. */
  #endBehind(slot: Slot, turn: Turn, result: unknown): void {
    if (typeof result === "object" && result !== null) this.#parts.clock.defer(() => this.#end(slot, turn));
    else this.#end(slot, turn);
  }

  #end(slot: Slot, turn: Turn): void {
    if (slot.turn !== turn) return;
    slot.turn = undefined;
    if (this.running.size > 0) this.running.delete(slot);
    this.#parts.ended(slot);
    this.#next(slot);
  }

  #next(slot: Slot): void {
    while (slot.queue && !slot.turn) {
      if (!this.#parts.mayStart(slot)) return void this.#blocked.add(slot);
      this.#blocked.delete(slot);
      const job = slot.queue.shift()!;
      if (slot.queue.length === 0) slot.queue = undefined;
      this.queued--;
      if (hasBeenGivenUp(job)) job.refuse(GIVEN_UP);
      else {
        this.running.add(slot);
        job.start(slot.turn = new Turn());
      }
      if (!slot.isBusy) this.#parts.ended(slot);
    }
  }
}

function hasBeenGivenUp({ context }: QueuedJob): boolean {
  return context?.signal.aborted ?? false;
}
