/** The options of `bridge`, and their defaults. */
import { z } from "zod";
import { callback, duration, name, parseOptions } from "../base/checks.ts";
import type { SiteTable } from "../channel/gateway.ts";
import { msgpack } from "../codec/msgpack.ts";
import { type ClientsOption, clientsSchema } from "../edge/gateway/clients_option.ts";
import type { Fetch } from "../http/platform.ts";
import { LINK_LIMITS, type LinkLimits } from "./link/context.ts";
import { type Neighbour, resolveRoutes, type Route, routeShape } from "./link/routes.ts";

/** One other site, or a hub. */
export interface SiteOptions extends Route {
  /** The types of the multicasts that it gets. By default all. What is addressed to it always goes. */
  readonly types?: readonly string[];
  /** It only passes traffic on, and has no members. */
  readonly hub?: boolean;
}

/** Durations, in milliseconds. */
export interface BridgeTimeouts {
  /** How long a site may not answer before it is down. Default 5,000. Unless it is set, idle sites beyond a hub rest. */
  readonly down: number;
  /** How long a message waits for a site before it is given up. Default 60,000. */
  readonly hold: number;
}

/** Sizes and counts. */
export interface BridgeLimits extends LinkLimits {
  /** How much may wait for one site that is down. Beyond it the oldest is given up. Default 64 MiB. */
  readonly backlogBytes: number;
}

/** Options of `bridge`. */
export interface BridgeOptions {
  /** Every site that this one exchanges messages with, by name. */
  readonly sites?: Readonly<Record<string, SiteOptions>>;
  /** With `false`, only what is addressed to a site or to one of its members leaves this one. Default `true`. */
  readonly multicast?: boolean;
  /** Allows `http:` URLs beyond loopback. */
  readonly insecure?: boolean;
  readonly timeouts?: Partial<BridgeTimeouts>;
  readonly limits?: Partial<BridgeLimits>;
  /** The browsers and short-lived functions that this gateway serves. By default none. */
  readonly clients?: ClientsOption;
  /** What to make requests with, as for a proxy or a client certificate. Default: the global `fetch`. */
  readonly fetch?: Fetch;
}

/** A bridge's options, with every default filled in. */
export interface BridgeSettings {
  readonly table: SiteTable;
  readonly routes: ReadonlyMap<string, Neighbour>;
  readonly downMs: number;
  /** Whether the exchanges with sites beyond a hub stop pinging while they are idle. */
  readonly rests: boolean;
  readonly limits: BridgeLimits;
  readonly fetch: Fetch;
}

const MOST_SITES = 256;
/** The table travels in every view change. */
const TABLE_BYTES = 64 * 1024;
const bytes = z.int().min(1024).max(2 ** 30);
const site = z.strictObject({ ...routeShape, types: z.array(name).max(1024).optional(), hub: z.boolean().optional() });

/** The schema of a bridge's options. */
export const bridgeOptionsSchema: z.ZodObject = z.strictObject({
  sites: z.record(name, site).refine((sites) => Object.keys(sites).length <= MOST_SITES, "there are over 256 sites"),
  multicast: z.boolean(),
  insecure: z.boolean(),
  timeouts: z.strictObject({ down: duration, hold: duration }).partial(),
  limits: z.strictObject({
    backlogBytes: z.int().min(1024),
    batchBytes: bytes,
    bodyBytes: z.int().min(4096).max(2 ** 30),
    requests: z.int().min(1).max(256),
    transitBytes: bytes,
  }).partial(),
  clients: clientsSchema,
  fetch: callback<Fetch>(),
}).partial();

/** Throws a `TypeError` or `RangeError` that names the option at fault. `home` is the name of this site. */
export function resolveBridgeSettings(input: unknown, home: string): BridgeSettings {
  const options = parseOptions<BridgeOptions>(bridgeOptionsSchema, input, "bridge");
  const { sites = {}, multicast = true, timeouts = {} } = options;
  if (Object.hasOwn(sites, home)) throw new TypeError(`"sites" lists the other sites, and "${home}" is this one`);
  const given = Object.entries(options.limits ?? {}).filter(([, value]) => value !== undefined);
  const limits = { ...LINK_LIMITS, backlogBytes: 64 * 1024 * 1024, ...Object.fromEntries(given) };
  const entries = Object.entries(sites).filter(([, { hub }]) => !hub);
  const table = {
    home,
    sites: entries.map(([name, { via, types }]) => ({ name, via, types: multicast ? types : [] })),
    holdMs: timeouts.hold ?? 60_000,
    backlogBytes: limits.backlogBytes,
  };
  if (msgpack.encode(table).length > TABLE_BYTES) {
    throw new RangeError(`The names and "types" in "sites" may take ${TABLE_BYTES} bytes in all: list fewer`);
  }
  return {
    table,
    routes: resolveRoutes(sites, options.insecure),
    downMs: timeouts.down ?? 5000,
    rests: timeouts.down === undefined,
    limits,
    fetch: options.fetch ?? ((url, init) => fetch(url, init)),
  };
}
