/**
 * The adapter for Node. Muster picks it by itself; pass it as `adapter` where a bundler must see a static import.
 *
 * @module
 */
import type { Adapter } from "../src/base/adapter.ts";
import { common } from "./common.ts";
import { dialStream, listenStream } from "./stream_tcp.ts";

/** Sockets, time, names, files and ciphers on Node. */
export const nodeAdapter: Adapter = { ...common, name: "node", listen: listenStream, dial: dialStream };
