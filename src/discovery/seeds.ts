import { addressesIn, isWildcard, MAX_RANGE_PORTS, readPortRange } from "../base/address.ts";
import type { Discovery } from "./discovery.ts";

/**
 * Finds members at fixed addresses. One live seed is enough, the list may hold this member's own address, and a name is
 * resolved each time that it is dialled.
 *
 * ```ts
 * import { Channel, seeds } from "@muster/cluster";
 *
 * const channel = new Channel({ discovery: seeds(["db-1:7800", "10.0.0.5:7800-7803", "[fd00::5]:7800"]) });
 * ```
 */
export function seeds(addresses: readonly string[]): Discovery {
  if (!Array.isArray(addresses)) throw new TypeError(`seeds() takes a list of addresses, like seeds(["db-1:7800"])`);
  const written = [...addresses];
  const expanded = [...new Set(written.flatMap(expand))];
  return {
    describe: () => ({ name: "seeds", addresses: [...written] }),
    start: () => ({ find: () => expanded }),
  };
}

function expand(seed: unknown): string[] {
  const range = typeof seed === "string" ? readPortRange(seed.trim()) : undefined;
  if (range && range.first > 0 && !isWildcard(range.host)) return addressesIn(range);
  throw new TypeError(
    `The seed ${typeof seed === "string" ? JSON.stringify(seed) : String(seed)} cannot be dialled: write it like ` +
      `"db-1:7800", "[::1]:7800" or "10.0.0.5:7800-7803" (at most ${MAX_RANGE_PORTS} ports)`,
  );
}
