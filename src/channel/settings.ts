/** Checks a channel's options and fills in the defaults. */
import { z } from "zod";
import type { Layer } from "../api/layer.ts";
import type { ChannelOptions, Limits, Timeouts } from "../api/options.ts";
import type { Adapter } from "../base/adapter.ts";
import { duration, name, objectWith, parseOptions } from "../base/checks.ts";
import { reasonOf } from "../base/errors.ts";
import { guardLogger, type Logger } from "../base/logger.ts";
import { msgpack } from "../codec/msgpack.ts";
import { defaultRange } from "../discovery/default_range.ts";
import type { Discovery } from "../discovery/discovery.ts";
import { schemas } from "../messaging/scopes/schema_options.ts";
import { checkSettings } from "../transport/settings.ts";
import { WIRE_LIMITS } from "../wire/limits.ts";
import { tinyTimeouts } from "./tiny_timeouts.ts";

/** A channel's options, with every default filled in. */
export interface Settings extends Omit<ChannelOptions, "meta"> {
  readonly meta: Uint8Array;
  readonly observer: boolean;
  readonly quorum: number | "majority";
  readonly discardOwn: boolean;
  readonly transport: "tcp" | "udp";
  readonly insecure: boolean;
  readonly discovery: readonly Discovery[];
  readonly layers: readonly Layer[];
  readonly timeouts: Timeouts;
  readonly limits: Limits;
}

const MIB = 1024 * 1024;
const bytes = z.int().min(1024).max(WIRE_LIMITS.messageBytes);
const discovery = objectWith<Discovery>("a discovery strategy, such as seeds([...])", "start", "describe");
const layer = objectWith<Layer>("a layer, such as compression()", "start")
  .refine((layer) => name.safeParse(layer.name).success, `expected a layer with a "name"`);

/** The schema of a channel's options. */
export const optionsSchema: z.ZodObject = z.strictObject({
  ...schemas,
  name,
  site: name,
  meta: z.record(z.string(), z.unknown()),
  observer: z.boolean(),
  quorum: z.union([z.int().min(0).max(WIRE_LIMITS.members), z.literal("majority")], `expected a number or "majority"`),
  founders: z.int().min(1).max(WIRE_LIMITS.members),
  discardOwn: z.boolean(),
  transport: z.enum(["tcp", "udp"]),
  bind: z.string(),
  advertise: z.string(),
  discovery: z.union([discovery, z.array(discovery)], "expected a discovery strategy, such as seeds([...]), or a list"),
  secret: z.union([z.string(), z.array(z.string())], "expected a string or a list of strings"),
  tls: z.strictObject({ ca: z.string(), cert: z.string(), key: z.string() }),
  insecure: z.boolean(),
  datagramBytes: z.int(),
  ipMulticast: z.union([
    z.string(),
    z.strictObject({ address: z.string(), interface: z.string().optional(), ttl: z.int().optional() }),
  ]),
  layers: z.array(layer).max(WIRE_LIMITS.layers).refine(
    (layers) => new Set(layers.map(({ name }) => name)).size === layers.length,
    "two layers have the same name: keep one, or rename it",
  ),
  timeouts: z.strictObject({
    heartbeat: duration,
    suspect: duration,
    discover: duration,
    join: duration,
    refused: z.number().min(0).max(2 ** 31 - 1),
    leave: duration,
    overdraft: duration,
    overload: duration,
    evict: duration,
    call: duration,
    state: duration,
  }).partial(),
  limits: z.strictObject({
    windowBytes: bytes,
    queueBytes: bytes,
    messageBytes: bytes,
    pendingCalls: z.int().min(1),
  }).partial(),
  logger: objectWith<Logger>("an object like console"),
  adapter: objectWith<Adapter>("an adapter", "listen", "dial"),
}).partial();

/** Throws a `TypeError` or `RangeError` that names the option at fault. */
export function resolveSettings(input: unknown): Settings {
  const options = parseOptions<ChannelOptions>(optionsSchema, input, "Channel");
  checkSettings(options);
  const { timeouts = {}, limits = {}, transport = "tcp" } = options;
  const { suspect = 5000, heartbeat = suspect / 10 } = timeouts;
  if (heartbeat * 2 > suspect) {
    throw new RangeError(`"timeouts.heartbeat" (${heartbeat}) must be at most half of "timeouts.suspect" (${suspect})`);
  }
  tinyTimeouts(timeouts).forEach(guardLogger(options.logger).warn);
  if (options.founders !== undefined && options.quorum !== "majority") {
    throw new TypeError(`"founders" is for quorum: "majority": set that too, or leave "founders" out`);
  }
  return {
    ...options,
    ...options.quorum === "majority" && { founders: options.founders ?? 2 },
    meta: encodeMeta(options.meta ?? {}),
    observer: options.observer ?? false,
    quorum: options.quorum ?? 0,
    discardOwn: options.discardOwn ?? false,
    transport,
    insecure: options.insecure ?? false,
    discovery: [options.discovery ?? defaultRange()].flat(),
    layers: options.layers ?? [],
    timeouts: Object.freeze({
      heartbeat,
      suspect,
      discover: timeouts.discover ?? 1000,
      // Over TCP a dead address refuses, so a silent one is likely a busy member. Over UDP both are silent.
      join: timeouts.join ?? (transport === "udp" ? 200 : 1000),
      refused: timeouts.refused ?? 0,
      leave: timeouts.leave ?? Math.min(2 * suspect, 2 ** 31 - 1),
      overdraft: timeouts.overdraft ?? 200,
      overload: timeouts.overload ?? 10_000,
      evict: timeouts.evict ?? 30_000,
      call: timeouts.call ?? 30_000,
      state: timeouts.state ?? 60_000,
    }),
    limits: Object.freeze({
      windowBytes: limits.windowBytes ?? MIB,
      queueBytes: limits.queueBytes ?? 128 * MIB,
      messageBytes: limits.messageBytes ?? 64 * MIB,
      pendingCalls: limits.pendingCalls ?? 100_000,
    }),
  };
}

function encodeMeta(meta: object): Uint8Array {
  let encoded: Uint8Array;
  try {
    encoded = msgpack.encode(meta);
  } catch (cause) {
    throw new TypeError(`"meta" must be plain data: ${reasonOf(cause)}`, { cause });
  }
  if (encoded.length <= WIRE_LIMITS.metaBytes) return encoded;
  throw new RangeError(`"meta" takes ${encoded.length} bytes, over ${WIRE_LIMITS.metaBytes}: share the rest as state`);
}
