/**
 * The adapter for Bun. Muster picks it by itself; pass it as `adapter` where a bundler must see a static import.
 *
 * @module
 */
import type { Adapter } from "../src/base/adapter.ts";
import { listenNative } from "./bun_tcp.ts";
import { common } from "./common.ts";
import { dialStream, listenStream } from "./stream_tcp.ts";

/** Sockets, time, names, files and ciphers on Bun. */
export const bunAdapter: Adapter = {
  ...common,
  name: "bun",
  listen: (options, accept) => (options.tls ? listenStream : listenNative)(options, accept),
  // `Bun.connect` cannot be abandoned, and a pending one keeps the process alive.
  dial: dialStream,
  ignores: ["backlog", "dhParameters"],
};
