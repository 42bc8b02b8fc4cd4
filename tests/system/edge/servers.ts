import { CURRENT_RUNTIME } from "../../support/runtimes.ts";

export const TOKEN = "web-0123456789";

type Handler = (request: Request) => Response | Promise<Response>;

/** Serves on a free port of loopback, with the running runtime's usual server. */
export async function serveHttp(fetch: Handler): Promise<{ url: string; close(): void }> {
  const options = { hostname: "127.0.0.1", port: 0 };
  const at = (port: number, close: () => void) => ({ url: `http://127.0.0.1:${port}`, close });
  if (CURRENT_RUNTIME === "deno") {
    const server = Reflect.get(globalThis, "Deno").serve({ ...options, onListen() {} }, fetch);
    return at(server.addr.port, () => server.shutdown());
  }
  if (CURRENT_RUNTIME === "bun") {
    const server = Reflect.get(globalThis, "Bun").serve({ ...options, fetch });
    return at(server.port, () => server.stop(true));
  }
  const { serve } = await import("@hono/node-server");
  return new Promise((resolve) => {
    const server = serve({ ...options, fetch, overrideGlobalObjects: false }, ({ port }) => {
      resolve(at(port, () => (server.close() as import("node:http").Server).closeAllConnections()));
    });
  });
}
