/**
 * The adapter for Deno. Muster picks it by itself; pass it as `adapter` where a bundler must see a static import.
 *
 * @module
 */
import type { Adapter, Connection, DialOptions, Endpoint } from "../src/base/adapter.ts";
import { formatAddress } from "../src/base/address.ts";
import { ciphers } from "./ciphers.ts";
import { common } from "./common.ts";
import { denoClock } from "./deno_clock.ts";
import { dialNative, listenNative } from "./deno_tcp.ts";
import { dialStream, listenStream } from "./stream_tcp.ts";
import { webCiphers } from "./web_ciphers.ts";

declare const Deno: { permissions: { querySync(what: { name: "net"; host: string }): { state: string } } };

function dial(to: Endpoint, options: DialOptions = {}): Promise<Connection> {
  // A permission for a name does not cover its addresses.
  const isAllowed = (host: string): boolean =>
    Deno.permissions.querySync({ name: "net", host: formatAddress({ host, port: to.port }) }).state === "granted";
  const ips = options.ips?.every(isAllowed) ? options.ips : undefined;
  if (options.tls || (ips && ips.length > 1)) return dialStream(to, { ...options, ips });
  return dialNative({ host: ips?.[0] ?? to.host, port: to.port }, options);
}

/** Sockets, time, names, files and ciphers on Deno. Only `files` and `interfaces` need more than `--allow-net`. */
export const denoAdapter: Adapter = {
  ...common,
  name: "deno",
  clock: denoClock,
  ciphers: { ...ciphers, bulk: webCiphers },
  listen: (options, accept) => (options.tls ? listenStream : listenNative)(options, accept),
  dial,
  ignores: ["dhParameters", "ipv6Only"],
};
