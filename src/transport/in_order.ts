/** Runs steps in the order in which they were added, though some wait for a result from the background. */
import type { Fail } from "../base/guard.ts";
import { Queue } from "../base/queue.ts";

/** Beyond this no more work should be started in the background. */
const ROOM_BYTES = 4 * 1024 * 1024;
/** Beyond this the work in the background is not waited for, but done again. The burst must fit a TCP link's buffer. */
export const MAX_WAITING_BYTES: number = 8 * 1024 * 1024;

/** Work that is going on in the background. */
export interface Job<T> {
  /** Never rejects. */
  readonly result: Promise<T>;
  /** Gives the same result without waiting. */
  redo(): T;
}

interface QueuedStep {
  readonly bytes: number;
  ready: boolean;
  run(): void;
}

export class InOrder {
  readonly #steps = new Queue<QueuedStep>();
  readonly #fail: Fail;
  readonly #caughtUp: () => void;
  #waitingBytes = 0;

  /** `caughtUp` is called after steps have run because a result came, and `fail` if one of those threw. */
  constructor(fail: Fail, caughtUp: () => void = () => {}) {
    this.#fail = fail;
    this.#caughtUp = caughtUp;
  }

  /** The bytes of the steps that have not run. */
  get waitingBytes(): number {
    return this.#waitingBytes;
  }

  /** Whether more may be started in the background. */
  get hasRoom(): boolean {
    return this.#waitingBytes < ROOM_BYTES;
  }

  /** Adds a step that needs nothing. It runs at once unless another is waiting. */
  add(bytes: number, run: () => void): void {
    if (this.#steps.length === 0) run();
    else this.#push({ bytes, ready: true, run });
  }

  /** Adds a step that uses the result of `job`. */
  addAfter<T>(bytes: number, job: Job<T>, use: (result: T) => void): void {
    const step: QueuedStep = { bytes, ready: false, run: () => use(job.redo()) };
    job.result.then((value) => {
      step.ready = true;
      step.run = () => use(value);
      if (this.#steps.peek() !== step) return;
      while (this.#steps.peek()?.ready) this.#runFirst();
      this.#caughtUp();
    }).catch(this.#fail);
    this.#push(step);
  }

  /** Runs every step now. */
  finish(): void {
    while (this.#steps.length > 0) this.#runFirst();
  }

  /** Forgets every step. */
  clear(): void {
    this.#steps.extract();
    this.#waitingBytes = 0;
  }

  #push(step: QueuedStep): void {
    this.#steps.push(step);
    if ((this.#waitingBytes += step.bytes) > MAX_WAITING_BYTES) this.finish();
  }

  #runFirst(): void {
    const step = this.#steps.shift()!;
    this.#waitingBytes -= step.bytes;
    step.run();
  }
}
