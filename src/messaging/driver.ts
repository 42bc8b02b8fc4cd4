/** Runs the turns of one connection: one soon after anything happens, and one at the protocol's deadline. */
import type { Clock } from "../base/adapter.ts";
import { type Deferred, deferred } from "../base/waiting.ts";

/** How long user code may run before sockets and timers get a turn. */
export const SLICE_MS = 10;
/** How long sends may run while an answer is expected. One that takes longer than a slice no longer is. */
const BRIEF_SLICE_MS = 0.05;
/** The most sends between two looks at the clock. */
const LONGEST_STRIDE = 64;
const NOW = Promise.resolve();

export class Driver {
  readonly #clock: Clock;
  readonly #turn: (hurried: boolean) => number;
  #scheduled = false;
  /** Whether a turn was asked for since the last one. */
  #wanted = false;
  /** Whether a turn is running, or will before the event loop goes on. */
  #imminent = false;
  #stopped = false;
  #timerAt = Infinity;
  #cancelTimer: (() => void) | undefined;
  #nextTurn: Deferred | undefined;
  /** Sends since the last turn, and when the first of them was. */
  #sends = 0;
  #firstSendAt = 0;
  #answerExpectedUntil = 0;

  /** `turn` returns the time by which it must run again. */
  constructor(clock: Clock, turn: (hurried: boolean) => number) {
    this.#clock = clock;
    this.#turn = turn;
  }

  wake(): void {
    if (this.#imminent || this.#stopped) return;
    this.#wanted = true;
    if (this.#scheduled) return;
    this.#scheduled = true;
    this.#clock.defer(this.#runScheduled);
  }

  /** Takes a turn as soon as the stack is empty. Only for work that the network paces, or it could starve the sockets. */
  hurry(): void {
    if (this.#imminent) return;
    this.#imminent = true;
    NOW.then(() => this.#run(true));
  }

  /** A call has been made. Its answer would wait behind a burst of sends, here and at the callee, so those get short. */
  expectAnswer(): void {
    this.#answerExpectedUntil = this.#clock.now() + SLICE_MS;
  }

  expectNoAnswer(): void {
    this.#answerExpectedUntil = 0;
  }

  /** Resolves after the next turn, or when the driver stops. */
  nextTurn(): Promise<void> {
    return this.#stopped ? Promise.resolve() : (this.#nextTurn ??= deferred()).promise;
  }

  /**
   * Counts a send, and gives a promise for it to wait on if sends have kept the event loop from turning for a slice.
   * A loop that awaits only promises which are already resolved would otherwise starve the heartbeats.
   */
  yieldPoint(): Promise<void> | undefined {
    const sends = ++this.#sends;
    if (sends % LONGEST_STRIDE !== 0 && (sends & (sends - 1)) !== 0) return undefined;
    const now = this.#clock.now();
    if (sends === 1) this.#firstSendAt = now;
    if (now - this.#firstSendAt <= (now < this.#answerExpectedUntil ? BRIEF_SLICE_MS : SLICE_MS)) return undefined;
    this.wake();
    return this.nextTurn();
  }

  stop(): void {
    this.#stopped = true;
    this.#cancelTimer?.();
    this.#nextTurn?.resolve();
  }

  readonly #runScheduled = (): void => {
    this.#scheduled = false;
    if (this.#wanted) this.#run(false);
  };

  #run(hurried: boolean): void {
    if (this.#stopped) return;
    const waiting = this.#nextTurn;
    this.#nextTurn = undefined;
    this.#wanted = false;
    this.#sends = 0;
    // Whatever asks for a turn during this one is served by it, or is named by the deadline.
    this.#imminent = true;
    const deadline = this.#turn(hurried);
    this.#imminent = false;
    waiting?.resolve();
    if (deadline === 0) this.wake();
    else if (deadline < this.#timerAt && !this.#stopped) this.#arm(deadline);
  }

  #arm(deadline: number): void {
    this.#cancelTimer?.();
    this.#timerAt = deadline;
    this.#cancelTimer = this.#clock.after(Math.max(Math.ceil(deadline - this.#clock.now()), 1), () => {
      this.#timerAt = Infinity;
      // Not at once: what waits in the sockets is read first.
      this.wake();
    });
  }
}
