/**
 * Virtual time. It moves only while somebody waits for it, one event at a time, and every promise reaction that an
 * event causes runs before the next event. That is what makes a run a function of its seed.
 *
 * Only a real task boundary proves that the promise queue is empty, and a turn of the real event loop is dear. So
 * many tasks are queued at once: runtimes drain promises between the tasks of one turn.
 */
import { realGlobal } from "../base/real_timers.ts";
import { Agenda, type Appointment } from "./agenda.ts";

const TASKS_PER_TURN = 128;

// Taken now, so that a test framework's fake timers cannot stop the simulation.
const queueTask = realGlobal("setImmediate") ?? realGlobal("setTimeout");
const resolved = Promise.resolve();

interface TimelineWait {
  readonly done: () => boolean;
  readonly deadlineMs: number;
  readonly resolve: (done: boolean) => void;
  readonly reject: (thrown: unknown) => void;
}

/** The virtual clock and the loop that advances it. */
export class Timeline {
  nowMs = 0;
  readonly #agenda = new Agenda();
  readonly #waiters: TimelineWait[] = [];
  #queuedTasks = 0;
  #drained = true;

  /** Books `run` for `delayMs` from now. */
  after(delayMs: number, run: () => void): Appointment {
    return this.#agenda.book(this.nowMs + delayMs, run);
  }

  /** Advances until `done` (true) or by `limitMs` (false). Rejects with whatever an event or `done` throws. */
  wait(done: () => boolean, limitMs: number): Promise<boolean> {
    return new Promise((resolve, reject) => {
      this.#waiters.push({ done, deadlineMs: this.nowMs + limitMs, resolve, reject });
      this.#queueTasks();
    });
  }

  #queueTasks(): void {
    if (this.#queuedTasks > 0 || this.#waiters.length === 0) return;
    for (; this.#queuedTasks < TASKS_PER_TURN; this.#queuedTasks++) queueTask(this.#task);
  }

  readonly #markDrained = (): void => {
    this.#drained = true;
  };

  readonly #task = (): void => {
    this.#queuedTasks--;
    // A runtime that ran two tasks back to back must not get an event in the second.
    if (this.#drained && this.#waiters.length > 0) {
      this.#drained = false;
      resolved.then(this.#markDrained);
      try {
        this.#step();
      } catch (thrown) {
        for (const waiter of this.#waiters.splice(0)) waiter.reject(thrown);
      }
    }
    this.#queueTasks();
  };

  #step(): void {
    let soonest = this.#waiters[0];
    for (const waiter of this.#waiters) {
      if (waiter.done()) return this.#release(waiter, true);
      if (waiter.deadlineMs < soonest.deadlineMs) soonest = waiter;
    }
    const next = this.#agenda.take(soonest.deadlineMs);
    this.nowMs = next ? next.atMs : soonest.deadlineMs;
    if (next) next.run!();
    else this.#release(soonest, false);
  }

  #release(waiter: TimelineWait, done: boolean): void {
    this.#waiters.splice(this.#waiters.indexOf(waiter), 1);
    waiter.resolve(done);
  }
}
