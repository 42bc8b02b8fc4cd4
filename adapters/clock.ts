import { setImmediate } from "node:timers";
import type { Clock } from "../src/adapter.ts";

/** A longer delay overflows `setTimeout`, which then fires at once. */
const MAX_DELAY_MS = 2 ** 31 - 1;

/** The real clock. */
export const clock: Clock = {
  now: () => performance.now(),

  after(delayMs, callback) {
    const dueMs = performance.now() + delayMs;
    const arm = (leftMs: number) => setTimeout(wake, Math.min(Math.max(Math.ceil(leftMs), 0), MAX_DELAY_MS));
    // Timers count whole milliseconds from the start of the loop's turn, so they can fire before `now` says they are due.
    const wake = () => {
      const leftMs = dueMs - performance.now();
      if (leftMs > 0) timer = arm(leftMs);
      else callback();
    };
    let timer = arm(delayMs);
    return () => clearTimeout(timer);
  },

  // A MessageChannel is a little quicker, but a chain of its messages starves sockets and its port holds the process.
  defer(callback) {
    setImmediate(callback);
  },
};

/** Resolves once the event loop has polled its sockets. */
export function nextTurn(): Promise<void> {
  return new Promise((resolve) => clock.defer(resolve));
}
