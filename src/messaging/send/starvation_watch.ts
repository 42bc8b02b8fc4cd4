/**
 * Steps in when sends wait and a receiver grants no credit at all.
 *
 * If handlers of this member are unfinished, the sends may be theirs, and the receivers may be waiting for those very
 * handlers. So the sends first overdraw, and then fail, which ends the handlers. If none is, the fault is the receiver's
 * alone, and the sends just wait until it is evicted. Nobody is evicted over requests, which their timeouts end.
 */
import type { Limits, Timeouts } from "../../api/options.ts";
import type { Clock } from "../../base/adapter.ts";
import { MusterError } from "../../base/errors.ts";
import { Lane } from "../../wire/message.ts";
import type { HandlerActivity } from "../handler_activity.ts";
import type { Meter } from "../meter.ts";
import type { Roster } from "../roster.ts";
import type { Seams } from "../seams.ts";
import type { CreditWindow, Waiter } from "./credit_window.ts";

export interface StarvationWatchParts {
  readonly clock: Clock;
  readonly timeouts: Pick<Timeouts, "overdraft" | "overload" | "evict" | "suspect">;
  readonly limits: Pick<Limits, "windowBytes">;
  readonly roster: Pick<Roster, "get">;
  readonly meter: Pick<Meter, "evicted">;
  readonly handlers: Pick<HandlerActivity, "unfinished">;
  readonly seams: Pick<Seams, "responder">;
}

/** What the watch does to the outbox that it serves. */
interface WatchedOutbox {
  readonly windows: Iterable<CreditWindow>;
  signal(to: string, type: string, value: unknown): void;
  settle(waiter: Waiter): void;
  drain(window: CreditWindow): void;
  reject(window: CreditWindow, error: () => Error): void;
}

export class StarvationWatch {
  readonly #parts: StarvationWatchParts;
  readonly #outbox: WatchedOutbox;
  /** When each window with waiting sends was first seen so, or last had its sends failed. */
  readonly #since = new Map<CreditWindow, number>();
  #cancel: (() => void) | undefined;

  constructor(parts: StarvationWatchParts, outbox: WatchedOutbox) {
    this.#parts = parts;
    this.#outbox = outbox;
  }

  start(): void {
    const { clock, timeouts } = this.#parts;
    if (this.#cancel) return;
    const periodMs = timeouts.overdraft / 2;
    const dueAt = clock.now() + periodMs;
    this.#cancel = clock.after(periodMs, () => {
      this.#cancel = undefined;
      // After a stall of this member, the credit is waiting in its sockets.
      if (clock.now() - dueAt > timeouts.suspect / 2) this.#since.clear();
      const waiting = new Set([...this.#outbox.windows].filter((window) => window.hasWaiters));
      for (const window of this.#since.keys()) if (!waiting.has(window)) this.#since.delete(window);
      for (const window of waiting) if (!window.shut) this.#inspect(window, clock.now());
      if (waiting.size > 0) this.start();
    });
  }

  stop(): void {
    this.#cancel?.();
    this.#cancel = () => {};
  }

  #inspect(window: CreditWindow, now: number): void {
    const { handlers, roster, meter, seams, timeouts, limits } = this.#parts;
    const outbox = this.#outbox;
    if (!this.#since.has(window)) this.#since.set(window, now - timeouts.overdraft / 2);
    const waitedMs = now - this.#since.get(window)!;
    const debtors = window.debtors(limits.windowBytes, now);
    const starvedMs = Math.min(waitedMs, Math.max(0, ...debtors.map(({ silentMs }) => silentMs)));
    for (const { id, silentMs } of window.lane === Lane.requests ? [] : debtors) {
      if (Math.min(silentMs, waitedMs) < timeouts.evict) continue;
      outbox.signal(id, "evict", timeouts.evict);
      meter.evicted(id);
      this.#since.delete(window);
    }
    if (window.lane === Lane.requests) seams.responder?.releaseCredit();
    if (handlers.unfinished === 0 || starvedMs < timeouts.overdraft) return;
    window.starved = true;
    for (const waiter of window.pushed.extract()) outbox.settle(waiter);
    for (let i = 0; i < window.waiting.length; i++) window.waiting.peek(i)!.urgent = true;
    window.urgentCount = window.waiting.length;
    outbox.drain(window);
    if (starvedMs < timeouts.overload) return;
    const names = debtors.map(({ id }) => roster.get(id)?.member.name).join(", ");
    const message = `The send was dropped because ${names} consumed nothing for ${timeouts.overload} ms while ` +
      `handlers here were waiting: send less from handlers, or raise "limits.windowBytes"`;
    outbox.reject(window, () => new MusterError("overloaded", message));
  }
}
