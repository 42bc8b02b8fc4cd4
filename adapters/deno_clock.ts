/**
 * Deno polls its sockets when it runs out of work, and otherwise once in 61 turns of its loop, however long those take.
 * A chain of deferred callbacks never lets it run out, so with turns of 10 ms a heartbeat would wait for 600. Empty
 * turns take about 2 µs each: a chain that has lasted a while runs enough of them to bring the next poll about.
 */
import type { Clock } from "../src/base/adapter.ts";
import { clock } from "./clock.ts";

declare function reportError(error: unknown): void;

const TURNS_PER_POLL = 64;
/** How long a chain runs between polls. */
const CHAIN_MS = 2;
/** Turns that take this long in all are not empty, and the callbacks have waited enough. */
const EMPTY_TURNS_MS = 1;

let waiting: (() => void)[] = [];
let scheduled = false;
let pollDueMs = 0;

function turn(): void {
  scheduled = waiting.length > 0;
  if (!scheduled) return;
  const nowMs = clock.now();
  if (nowMs >= pollDueMs) return idle(TURNS_PER_POLL, nowMs + EMPTY_TURNS_MS);
  runWaiting();
}

function idle(turns: number, untilMs: number): void {
  const nowMs = clock.now();
  if (turns > 0 && nowMs < untilMs) return clock.defer(() => idle(turns - 1, untilMs));
  pollDueMs = nowMs + CHAIN_MS;
  runWaiting();
}

function runWaiting(): void {
  const callbacks = waiting;
  waiting = [];
  // The next turn either carries the chain on or finds that it has ended.
  clock.defer(turn);
  for (const callback of callbacks) {
    try {
      callback();
    } catch (error) {
      reportError(error);
    }
  }
}

function defer(callback: () => void): void {
  waiting.push(callback);
  if (scheduled) return;
  scheduled = true;
  clock.defer(startChain);
}

function startChain(): void {
  pollDueMs = clock.now() + CHAIN_MS;
  runWaiting();
}

/** The real clock, with a `defer` that does not starve Deno's sockets. */
export const denoClock: Clock = { ...clock, defer };
