/**
 * The real clock. Sockets run in real time whatever a test's fake timers say, and so must the member that drives them.
 * So the timers are taken once, when the package is loaded, and this file imports nothing that only some runtimes have.
 */
import type { Clock } from "../src/base/adapter.ts";
import { realGlobal } from "../src/base/real_timers.ts";

/** A longer delay overflows `setTimeout`, which then fires at once. */
const MAX_DELAY_MS = 2 ** 31 - 1;

const now = realNow();
const setTimeout = realGlobal("setTimeout");
const clearTimeout = realGlobal("clearTimeout");
const setImmediate = realGlobal("setImmediate") ?? setTimeout;

/** Fake timers also hide `now` on the real `performance`. Its prototype still has it, except on Bun. */
function realNow(): () => number {
  const performance = realGlobal("performance");
  if (performance === globalThis.performance) return performance.now.bind(performance);
  return Object.getPrototypeOf(performance).now?.bind(performance) ?? (() => 1000 * globalThis.process.uptime());
}

/** The real clock. */
export const clock: Clock = {
  now,

  after(delayMs, callback) {
    const dueMs = now() + delayMs;
    const arm = (leftMs: number) => setTimeout(wake, Math.min(Math.max(Math.ceil(leftMs), 0), MAX_DELAY_MS));
    // Timers count whole milliseconds from the start of the loop's turn, so they can fire before `now` says they are due.
    const wake = () => {
      const leftMs = dueMs - now();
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
