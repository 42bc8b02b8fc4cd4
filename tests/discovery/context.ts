import type { Adapter } from "../../src/base/adapter.ts";
import type { DiscoveryContext } from "../../src/discovery/discovery.ts";
import { guardLogger } from "../../src/base/logger.ts";
import { readHex } from "../../src/base/hex.ts";

/** What a channel would start a strategy with, and the warnings that it then logs. */
export function contextOf(adapter: Adapter, overrides: Partial<DiscoveryContext> = {}) {
  const warnings: string[] = [];
  const logger = guardLogger({ warn: (text) => warnings.push(text) });
  const id = readHex(adapter.randomBytes(8));
  return { cluster: "test", id, address: "10.0.0.1:7800", adapter, logger, warnings, ...overrides };
}
