import { addressesIn, DEFAULT_RANGE } from "../base/address.ts";
import type { Discovery } from "./discovery.ts";

/** Finds the members on this machine that took a default port, 127.0.0.1:7800-7831. It is used when none is given. */
export function defaultRange(): Discovery {
  const { host, first, last } = DEFAULT_RANGE;
  const addresses = addressesIn(DEFAULT_RANGE);
  return {
    describe: () => ({ name: "default", addresses: [`${host}:${first}-${last}`] }),
    start: () => ({ find: () => addresses }),
  };
}
