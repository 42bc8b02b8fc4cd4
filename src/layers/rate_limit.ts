import { z } from "zod";
import type { Clock } from "../base/adapter.ts";
import type { Layer } from "../api/layer.ts";
import { parseOptions } from "../base/checks.ts";

/** Options of {@link rateLimit}. Give one rate or both. */
export interface RateLimitOptions {
  readonly messagesPerSecond?: number;
  /** Of payloads, as they are below the last layer. */
  readonly bytesPerSecond?: number;
  /** How many milliseconds' worth of sending a quiet member may save up, and then send at once. Default 100. */
  readonly burst?: number;
}

const schema = z.strictObject({
  messagesPerSecond: z.number().positive().optional(),
  bytesPerSecond: z.number().positive().optional(),
  burst: z.number().min(0).default(100),
});

/**
 * Limits how fast this member sends messages, requests and responses. Over the limit, `send` waits its turn and
 * `trySend` returns false. A batch leaves whole, and the next send waits for it. Nothing is dropped or reordered, and
 * other members need not have this layer.
 */
export function rateLimit(options: RateLimitOptions): Layer {
  const settings = parseOptions<RateLimitOptions & { burst: number }>(schema, options, "rateLimit");
  const { messagesPerSecond = Infinity, bytesPerSecond = Infinity, burst } = settings;
  if (messagesPerSecond === Infinity && bytesPerSecond === Infinity) {
    throw new TypeError(`rateLimit needs "messagesPerSecond", "bytesPerSecond" or both`);
  }
  return {
    name: "rate-limit",
    settings: { ...settings },
    local: true,
    start({ clock, count }) {
      const messages = allowance(clock, messagesPerSecond, burst);
      const bytes = allowance(clock, bytesPerSecond, burst);
      return {
        pace(payloadBytes) {
          const waitMs = Math.max(messages(1), bytes(payloadBytes));
          count("sent");
          if (waitMs > 0) count("exhausted");
          return waitMs;
        },
      };
    },
  };
}

/** Books an amount, and gives the time until it is paid for. It may run into debt, so no size can wait for ever. */
function allowance(clock: Clock, perSecond: number, burstMs: number): (amount: number) => number {
  let paidUntil = -Infinity;
  return (amount) => {
    const now = clock.now();
    paidUntil = Math.max(paidUntil, now - burstMs) + 1000 * amount / perSecond;
    return paidUntil - now;
  };
}
