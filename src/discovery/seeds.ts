import {
  addressesIn,
  DEFAULT_RANGE,
  isWildcard,
  MAX_RANGE_PORTS,
  parseAddress,
  type PortRange,
  readPortRange,
} from "../base/address.ts";
import type { Discovery } from "./discovery.ts";

/**
 * Finds members at fixed addresses. One live seed is enough, the list may hold this member's own address, and a name is
 * resolved each time that it is dialled. A seed without a port has this member's own.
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
  const ranges = written.map(readSeed);
  return {
    describe: () => ({ name: "seeds", addresses: [...written] }),
    start({ address }) {
      const expand = (range: PortRange) => addressesIn(range.first > 0 ? range : { ...range, ...ownPorts(address) });
      const expanded = [...new Set(ranges.flatMap(expand))];
      return { find: () => expanded };
    },
  };
}

/** A member that took a port of the default range shares it with nobody, so the others are looked for in all of it. */
function ownPorts(address: string): Omit<PortRange, "host"> {
  const { host, port } = parseAddress(address);
  const { first, last } = DEFAULT_RANGE;
  return host === DEFAULT_RANGE.host && port >= first && port <= last ? { first, last } : { first: port, last: port };
}

/** The ports are 0 if the seed has none. */
function readSeed(seed: unknown): PortRange {
  const text = typeof seed === "string" ? seed.trim() : "";
  const withPort = readPortRange(text);
  const range = withPort ?? readPortRange(`${text}:0`);
  if (range && withPort?.first !== 0 && !isWildcard(range.host)) return range;
  throw new TypeError(
    `The seed ${typeof seed === "string" ? JSON.stringify(seed) : String(seed)} cannot be dialled: write it like ` +
      `"db-1", "db-1:7800", "[::1]:7800" or "10.0.0.5:7800-7803" (at most ${MAX_RANGE_PORTS} ports)`,
  );
}
