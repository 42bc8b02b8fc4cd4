/** Timeouts are milliseconds, and a `5` that was meant as seconds passes every other check. */
import type { Timeouts } from "../api/options.ts";

/** Under these, a timeout is of no use even on loopback. */
const LEAST_LIKELY_MS: Readonly<Record<keyof Timeouts, number>> = {
  heartbeat: 6,
  suspect: 61,
  refused: 31,
  discover: 11,
  join: 11,
  leave: 61,
  overdraft: 3,
  overload: 61,
  evict: 61,
  call: 61,
  state: 121,
};

/** A warning for each of the given timeouts that seems to be in seconds. */
export function tinyTimeouts(given: Partial<Timeouts>): string[] {
  return Object.entries(LEAST_LIKELY_MS).flatMap(([key, leastMs]) => {
    const ms = given[key as keyof Timeouts];
    if (!ms || ms >= leastMs) return [];
    return `"timeouts.${key}" is ${ms} milliseconds. If ${ms} seconds were meant, write ${ms * 1000}, ` +
      `or in a file or a variable "${ms}s"`;
  });
}
