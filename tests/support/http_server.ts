import type { AddressInfo } from "node:net";

type Handler = (request: Request) => Promise<Response>;

declare const Deno: { serve(options: object, handler: Handler): { addr: { port: number } } };
declare const Bun: { serve(options: object): { port: number } };

/** Serves `fetch` on a free port of loopback, in the way that a user of the running runtime would. Resolves with its URL. */
export async function serveHttp(fetch: Handler): Promise<string> {
  const options = { hostname: "127.0.0.1", port: 0 };
  const urlOf = ({ port }: { port: number }) => `http://${options.hostname}:${port}`;
  if ("Deno" in globalThis) return urlOf(Deno.serve({ ...options, onListen() {} }, fetch).addr);
  if ("Bun" in globalThis) return urlOf(Bun.serve({ ...options, fetch }));
  const { serve } = await import("@hono/node-server");
  return urlOf(await new Promise<AddressInfo>((resolve) => serve({ ...options, fetch }, resolve)));
}
