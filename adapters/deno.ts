/**
 * The adapter for Deno. Muster picks it by itself; pass it as `adapter` where a bundler must see a static import.
 *
 * @module
 */
import type { Adapter } from "../src/adapter.ts";
import { ciphers } from "./ciphers.ts";
import { common } from "./common.ts";
import { denoClock } from "./deno_clock.ts";
import { dialNative, listenNative } from "./deno_tcp.ts";
import { dialStream, listenStream } from "./stream_tcp.ts";
import { webCiphers } from "./web_ciphers.ts";

/** Sockets, time, names, files and ciphers on Deno. Only `files` and `interfaces` need more than `--allow-net`. */
export const denoAdapter: Adapter = {
  ...common,
  name: "deno",
  clock: denoClock,
  ciphers: { ...ciphers, bulk: webCiphers },
  listen: (options, accept) => (options.tls ? listenStream : listenNative)(options, accept),
  dial: (to, options) => (options?.tls ? dialStream : dialNative)(to, options),
  ignores: ["dhParameters", "ipv6Only"],
};
