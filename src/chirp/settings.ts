/** Checks the options, and applies libchirp's defaults and rules. */
import { z } from "zod";
import type { Endpoint, TlsOptions } from "../base/adapter.ts";
import { isLoopback, parseAddress } from "../base/address.ts";
import { callback, duration, objectWith, parseOptions } from "../base/checks.ts";
import { MusterError } from "../base/errors.ts";
import { IDENTITY_BYTES } from "./frame.ts";
import { splitPem } from "./pem.ts";
import type { ChirpOptions } from "./types.ts";

/** An address to listen on. */
export interface Place extends Endpoint {
  /** Whether the node does without it on a host that lacks its address family. */
  readonly optional?: boolean;
}

/** The options in effect. */
export interface ChirpSettings {
  readonly places: readonly Place[];
  readonly publicPort?: number;
  readonly backlog: number;
  readonly synchronous: boolean;
  readonly slots: number;
  readonly autoRelease: boolean;
  readonly timeoutMs: number;
  readonly connectTimeoutMs: number;
  readonly reuseMs: number;
  readonly bufferBytes: number;
  readonly maxMessageBytes: number;
  readonly maxQueuedMessages: number;
  readonly maxQueuedBytes: number;
  readonly maxConnections: number;
  readonly encrypt: "remote" | "always" | "never";
  /** Absent when `encrypt` is `"never"`. */
  readonly tls?: TlsOptions;
}

const MIB = 1024 * 1024;
const whole = (min: number, max = 2 ** 31 - 1) => z.int().min(min).max(max);
const pem = z.string().min(1);

const schema = z.strictObject({
  receive: callback().optional(),
  bind: z.union([z.string(), z.array(z.string()).min(1)], 'expected "host:port" or a list of them').optional(),
  port: whole(0, 65535).optional(),
  publicPort: whole(1, 65535).optional(),
  backlog: whole(1).default(100),
  synchronous: z.boolean().default(true),
  slots: whole(1, 32).optional(),
  release: z.enum(["auto", "manual"]).default("auto"),
  timeout: duration.default(5000),
  reuseTime: duration.default(30_000),
  bufferBytes: whole(1024, 16 * MIB).default(64 * 1024),
  maxMessageBytes: whole(1, 2047 * MIB).default(100 * MIB),
  maxQueuedMessages: whole(1).default(65_536),
  maxQueuedBytes: whole(1, Number.MAX_SAFE_INTEGER).default(128 * MIB),
  maxConnections: whole(1).default(1024),
  identity: z.instanceof(Uint8Array).refine((id) => id.length === IDENTITY_BYTES, "expected 16 bytes").optional(),
  tls: z.union([
    z.strictObject({ pem, dhParameters: pem.optional() }),
    z.strictObject({ ca: pem, cert: pem, key: pem, dhParameters: pem.optional() }),
  ], "expected { pem } or { ca, cert, key }, as PEM text").optional(),
  encrypt: z.enum(["remote", "always", "never"]).default("remote"),
  closeOnSignals: z.boolean().optional(),
  logger: objectWith("a logger").optional(),
  adapter: objectWith("an adapter").optional(),
});

/** Throws a `TypeError` or `RangeError` that names a wrong option, or `insecure-bind`. */
export function readSettings(options: ChirpOptions): ChirpSettings {
  if (options === null) throw new TypeError("The options of Chirp must be an object");
  const data = parseOptions<z.output<typeof schema>>(schema, options, "Chirp");
  if (data.synchronous && (data.slots ?? 1) !== 1) {
    throw new RangeError(`Synchronous mode has one slot: leave "slots" out, or set "synchronous: false"`);
  }
  if (data.encrypt === "always" && data.tls === undefined) throw new TypeError(`"encrypt: always" needs "tls"`);
  const tls = data.tls === undefined || data.encrypt === "never"
    ? undefined
    : "pem" in data.tls
    ? splitPem(data.tls)
    : data.tls;
  return {
    places: readPlaces(data.bind, data.port, tls !== undefined || data.encrypt === "never"),
    publicPort: data.publicPort,
    backlog: data.backlog,
    synchronous: data.synchronous,
    slots: data.slots ?? (data.synchronous ? 1 : 16),
    autoRelease: data.release === "auto",
    timeoutMs: data.timeout,
    connectTimeoutMs: Math.min(2 * data.timeout, 60_000),
    reuseMs: Math.max(data.reuseTime, 3 * data.timeout),
    bufferBytes: data.bufferBytes,
    maxMessageBytes: data.maxMessageBytes,
    maxQueuedMessages: data.maxQueuedMessages,
    maxQueuedBytes: data.maxQueuedBytes,
    maxConnections: data.maxConnections,
    encrypt: data.encrypt,
    tls,
  };
}

function readPlaces(bind: string | string[] | undefined, port: number | undefined, outward: boolean): Place[] {
  if (bind === undefined) {
    port ??= 2998;
    return [{ host: outward ? "0.0.0.0" : "127.0.0.1", port }, { host: outward ? "::" : "::1", port, optional: true }];
  }
  if (port !== undefined) throw new TypeError(`"bind" names a port already: leave "port" out`);
  const places = [bind].flat().map((text) => parseAddress(text, '"bind"'));
  if (places.some((place) => place.port !== places[0].port)) {
    throw new TypeError(`A chirp node has one port: give every address of "bind" the same`);
  }
  if (!outward && !places.every(({ host }) => isLoopback(host))) {
    throw new MusterError("insecure-bind", `Cannot bind ${bind} without protection: set "tls", or "encrypt: never"`);
  }
  // Other nodes dial "localhost" at any of its addresses, and this is the one that every host has.
  return places.map(({ host, port }) => ({ host: host === "localhost" ? "127.0.0.1" : host, port }));
}
