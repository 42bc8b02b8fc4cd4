/**
 * An adapter that joins Socket.IO servers through a channel. It needs `socket.io-adapter`, which Socket.IO brings.
 *
 * @module
 */
import type { Adapter } from "socket.io-adapter";
import { z } from "zod";
import { duration, name, parseOptions } from "../../base/checks.ts";
import type { Parent } from "../../blocks/common/scopes.ts";
import { NamespaceAdapter } from "./adapter.ts";
import type { HostNamespace } from "./host.ts";
import { ServerLink } from "./link.ts";

const MIB = 1024 * 1024;

/** Options of `createAdapter`. */
export interface SocketIoOptions {
  /** Keeps these servers apart from those of other names in the group. Default `"default"`. */
  readonly name?: string;
  /** Milliseconds that a request waits for a server that lives but does not answer. Default 5,000. */
  readonly requestsTimeout?: number;
  /** How much of the latest broadcasts each server keeps for connection state recovery. Default 16 MiB, at most 64. */
  readonly recoveryBytes?: number;
}

const shape = z.strictObject({ name, requestsTimeout: duration, recoveryBytes: z.int().min(1).max(64 * MIB) })
  .partial();

/**
 * Makes the `adapter` option of a Socket.IO server. It may be called before or after `connect`.
 *
 * ```ts
 * import { Channel } from "@muster/cluster";
 * import { createAdapter } from "@muster/cluster/socket.io";
 * import { Server } from "socket.io";
 *
 * const channel = new Channel();
 * const io = new Server(3000, { adapter: createAdapter(channel) });
 * await channel.connect("chat");
 * io.emit("hello");
 * ```
 */
export function createAdapter(parent: Parent, options?: SocketIoOptions): (namespace: object) => Adapter {
  if (typeof parent?.scope !== "function") throw new TypeError("createAdapter needs a channel or a scope");
  const { name = "default", requestsTimeout = 5000, recoveryBytes = 16 * MIB } = parseOptions<SocketIoOptions>(
    shape,
    options,
    "createAdapter",
  );
  let link: ServerLink | undefined;
  let server: HostNamespace["server"] | undefined;
  // Socket.IO calls this with `new`, which an arrow function does not allow.
  return function (namespace) {
    const host = namespace as HostNamespace;
    if (!link || link.namespaces.size === 0) {
      const recovers = host.server._opts.connectionStateRecovery;
      const recovery = recovers ? { ...recovers, recoveryBytes } : undefined;
      link = new ServerLink(parent, { name, requestsTimeout, recovery });
      server = host.server;
    } else if (host.server !== server) {
      throw new TypeError(`Another Socket.IO server uses this adapter: make one for each, with a "name" of its own`);
    }
    const adapter = new NamespaceAdapter(host, link);
    link.namespaces.set(host.name, adapter);
    return adapter;
  };
}
