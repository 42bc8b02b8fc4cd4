/** The running runtime's HTTP server with WebSockets, as docs/edge.md has a user set it up. */
import type { AddressInfo } from "node:net";
import type { ClientsOption } from "../../src/bridge/mod.ts";

type Handler = (request: Request) => Response | Promise<Response>;

declare const Deno: { serve(options: object, handler: Handler): { addr: { port: number } } };
declare const Bun: { serve(options: object): { port: number } };

export interface WebSocketServer {
  readonly upgradeWebSocket: NonNullable<ClientsOption["upgradeWebSocket"]>;
  /** Serves on a free port of loopback, and resolves with that. */
  listen(fetch: Handler): number | Promise<number>;
}

export async function webSocketServer(): Promise<WebSocketServer> {
  const options = { hostname: "127.0.0.1", port: 0 };
  if ("Deno" in globalThis) {
    const { upgradeWebSocket } = await import("hono/deno");
    return { upgradeWebSocket, listen: (fetch) => Deno.serve({ ...options, onListen() {} }, fetch).addr.port };
  }
  if ("Bun" in globalThis) {
    const { upgradeWebSocket, websocket } = await import("hono/bun");
    return { upgradeWebSocket, listen: (fetch) => Bun.serve({ ...options, fetch, websocket }).port };
  }
  const [{ serve, upgradeWebSocket }, ws] = await Promise.all([import("@hono/node-server"), import("ws")]);
  const websocket = { server: new ws.WebSocketServer({ noServer: true }) };
  return {
    upgradeWebSocket,
    listen: (fetch) =>
      new Promise((resolve) => serve({ ...options, fetch, websocket }, ({ port }: AddressInfo) => resolve(port))),
  };
}
