/**
 * Three sites and a page, on one machine. Run `npx tsx examples/sites/main.ts`, and open the address that it prints.
 *
 *     page -> lon <-> nyc      lon and nyc dial each other
 *              ^
 *              sfo             sfo can only dial out, and reaches nyc through lon
 */
import { readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { serve } from "@hono/node-server";
import { Channel, seeds } from "@muster/cluster";
import { bridge, type BridgeOptions } from "@muster/cluster/bridge";
import { build } from "esbuild";
import { Hono } from "hono";
import { chat } from "./chat.ts";

/** A web server on a free port. */
function listen(): Promise<{ app: Hono; url: string }> {
  const app = new Hono();
  return new Promise((resolve) => {
    serve({ fetch: app.fetch, hostname: "127.0.0.1", port: 0 }, ({ port }) => {
      resolve({ app, url: `http://127.0.0.1:${port}` });
    });
  });
}

/** A site of two members: a gateway, and one that runs no bridge and answers the page. */
async function startSite(site: string, app: Hono | undefined, options: BridgeOptions): Promise<void> {
  const common = { ...chat, site, bind: "127.0.0.1:0" };
  const gateway = new Channel({ ...common, name: `${site}-gateway`, discovery: [] });
  const relay = bridge(gateway, options);
  app?.route("/relay", relay.app);
  gateway.handle("topology", async () => String(await relay.topology({ all: true })));
  await gateway.connect(site);

  const name = `${site}-worker`;
  const worker = new Channel({ ...common, name, discovery: seeds([gateway.self.address]) });
  worker.on("said", async ({ data, headers }) => {
    if (headers["muster-client"] === "page") {
      await worker.send("said", { by: name, text: `heard ${data.text}`.slice(0, 500) });
    }
  });
  await worker.connect(site);
}

const [lon, nyc] = [await listen(), await listen()];
const tokens = { nyc: crypto.randomUUID(), sfo: crypto.randomUUID(), page: crypto.randomUUID() };
const script = await build({
  entryPoints: [fileURLToPath(new URL("page.ts", import.meta.url))],
  bundle: true,
  minify: true,
  format: "esm",
  write: false,
});
const page = readFileSync(new URL("page.html", import.meta.url), "utf8").replace("%TOKEN%", tokens.page);
lon.app.get("/", (c) => c.html(page));
lon.app.get("/page.js", (c) => c.body(script.outputFiles[0].text, 200, { "content-type": "text/javascript" }));

await Promise.all([
  startSite("lon", lon.app, {
    sites: { nyc: { urls: [`${nyc.url}/relay`], token: tokens.nyc }, sfo: { token: tokens.sfo } },
    clients: { grants: { page: { token: tokens.page, send: ["said"], subscribe: ["said"], call: ["topology"] } } },
  }),
  startSite("nyc", nyc.app, { sites: { lon: { urls: [`${lon.url}/relay`], token: tokens.nyc }, sfo: { via: "lon" } } }),
  startSite("sfo", undefined, {
    sites: { lon: { urls: [`${lon.url}/relay`], token: tokens.sfo }, nyc: { via: "lon" } },
  }),
]);
console.log(`Open ${lon.url}/ and say something. Ctrl-C stops all three sites.`);
