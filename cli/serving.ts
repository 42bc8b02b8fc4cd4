/** An HTTP server for a `fetch` handler, on all three runtimes. */
import { once } from "node:events";
import { createServer } from "node:http";
import { createServer as createSecureServer } from "node:https";
import type { AddressInfo } from "node:net";
import { getRequestListener } from "@hono/node-server";
import { codeOf } from "../adapters/failures.ts";
import { formatAddress, parseAddress, withWildcard } from "../src/base/address.ts";
import type { Config } from "../src/config/config.ts";
import { MusterError, reasonOf } from "../src/base/errors.ts";

/**
 * How long an idle connection stays open. A load balancer that keeps its own for longer sends requests into ones that
 * are just closing, and answers 502. Most keep them for 60 s, and Google's for 600.
 */
const KEEP_ALIVE_MS = 620_000;

/** A listening server. */
export interface Server {
  readonly url: string;
  /** Also cuts the requests that are under way. */
  close(): void;
}

/** Listens at `listen`, with HTTPS if there is a certificate. */
export async function serve(
  { listen, tls }: NonNullable<Config["relay"]>,
  fetch: (request: Request) => Response | Promise<Response>,
): Promise<Server> {
  const { host, port } = parseAddress(withWildcard(listen), `"relay.listen"`);
  const listener = getRequestListener(fetch, { overrideGlobalObjects: false });
  try {
    const server = tls ? createSecureServer(tls, listener) : createServer(listener);
    server.keepAliveTimeout = KEEP_ALIVE_MS;
    await once(server.listen(port, host), "listening");
    return {
      url: `${tls ? "https" : "http"}://${formatAddress({ host, port: (server.address() as AddressInfo).port })}`,
      close() {
        server.closeAllConnections();
        server.close();
      },
    };
  } catch (cause) {
    const code = codeOf(cause) === "EADDRINUSE" ? "address-in-use" : "bind-failed";
    const remedy = `Check "relay.listen"${tls ? ` and "relay.tls"` : ""}`;
    throw new MusterError(code, `Cannot serve at ${listen}: ${reasonOf(cause)}. ${remedy}`, { cause });
  }
}
