/**
 * A chat over three sites, on one machine. Run `npx tsx examples/sites/main.ts`, and open the addresses that it prints.
 *
 *     lon <-> nyc      lon and nyc dial each other
 *      ^
 *     sfo              sfo only dials out, and reaches nyc through lon
 */
import { readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { serve } from "@hono/node-server";
import { build } from "esbuild";
import { Hono } from "hono";
import { WebSocketServer } from "ws";
import { startSite } from "./site.ts";

const pathOf = (file: string) => fileURLToPath(new URL(file, import.meta.url));
const bundled = await build({ entryPoints: [pathOf("page.ts")], bundle: true, format: "esm", write: false });
const [page, style] = ["page.html", "page.css"].map((file) => readFileSync(pathOf(file), "utf8"));

/** A web server for the page, on a free port. */
function listen(): Promise<{ app: Hono; url: string }> {
  const app = new Hono()
    .get("/", (c) => c.html(page))
    .get("/page.css", (c) => c.body(style, 200, { "content-type": "text/css" }))
    .get("/page.js", (c) => c.body(bundled.outputFiles[0].text, 200, { "content-type": "text/javascript" }))
    .get("/sites", (c) => c.json(urls));
  const websocket = { server: new WebSocketServer({ noServer: true, maxPayload: 1 << 20 }) };
  return new Promise((resolve) => {
    serve({ fetch: app.fetch, websocket, hostname: "127.0.0.1", port: 0 }, ({ port }) => {
      resolve({ app, url: `http://127.0.0.1:${port}` });
    });
  });
}

const [lon, nyc, sfo] = [await listen(), await listen(), await listen()];
const urls: Record<string, string> = { lon: lon.url, nyc: nyc.url, sfo: sfo.url };
const tokens = { nyc: crypto.randomUUID(), sfo: crypto.randomUUID() };

await Promise.all([
  startSite("lon", lon.app, { nyc: { urls: [`${nyc.url}/relay`], token: tokens.nyc }, sfo: { token: tokens.sfo } }),
  startSite("nyc", nyc.app, { lon: { urls: [`${lon.url}/relay`], token: tokens.nyc }, sfo: { via: "lon" } }),
  startSite("sfo", sfo.app, { lon: { urls: [`${lon.url}/relay`], token: tokens.sfo }, nyc: { via: "lon" } }),
]);
console.log(`Open ${lon.url} and ${nyc.url} or ${sfo.url} under different names. Ctrl-C stops all three sites.`);
