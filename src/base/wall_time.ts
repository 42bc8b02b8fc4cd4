import type { Clock } from "./adapter.ts";

/** Milliseconds since 1970. Only what is stored needs them, since no monotonic clock outlives a full stop. */
export function wallTimeOf(clock: Pick<Clock, "wallTime">): number {
  return clock.wallTime?.() ?? Date.now();
}
