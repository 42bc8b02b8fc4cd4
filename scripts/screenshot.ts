/**
 * `npm run screenshot`
 *
 * Runs three small sites on loopback for a minute, and photographs a status page for docs/. Needs chromium and pngquant.
 */
import { execFileSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { serve } from "../cli/serving.ts";
import { Channel, type ChannelOptions, seeds } from "../mod.ts";
import { admin } from "../src/admin/mod.ts";
import { bridge } from "../src/bridge/mod.ts";
import { launchChromium } from "../tests/support/chromium.ts";

const SECONDS = 62;
const token = crypto.randomUUID();
const listen = "127.0.0.1:0";
const channels: Channel[] = [];

function member(site: string, name: string, options: ChannelOptions = {}): Channel {
  const peers = channels.filter(({ status }) => status === "connected").map(({ self }) => self);
  const discovery = seeds(peers.filter((peer) => peer.site === site).map(({ address }) => address));
  channels.push(new Channel({ site, name, secret: token, bind: listen, discovery, ...options }));
  return channels.at(-1)!;
}

const london = (name: string, zone: string) => member("lon", name, { quorum: 3, meta: { zone } });
const first = london("api-1", "a");
const routes = { sites: { nyc: { token }, syd: { token } } };
const gateway = await serve({ listen }, bridge(first, routes).fetch);
const page = await serve({ listen }, admin(first, { token }).fetch);
await first.connect("shop");
const second = london("api-2", "b");
bridge(second, routes);
await second.connect("shop");
for (const [name, zone] of [["api-3", "c"], ["jobs-1", "a"]]) await london(name, zone).connect("shop");
channels[3].on("order", () => sleep(300));
for (const site of ["nyc", "syd"]) {
  const channel = member(site, site);
  bridge(channel, { sites: { lon: { urls: [gateway.url], token } } });
  await channel.connect("shop");
}

const browser = await launchChromium();
const tab = await browser.newPage({ viewport: { width: 1200, height: 600 } });
let running = true;
const load = (async () => {
  for (let tick = 0; running; tick++) {
    const count = Math.round(12 + 6 * Math.sin(tick / 60) + 3 * Math.sin(tick / 17));
    await channels[tick % 3].sendBatch("order", Array(count).fill("x".repeat(200)));
    await sleep(50);
  }
})();
await sleep(SECONDS * 400);
await london("jobs-2", "b").connect("shop");
await sleep(SECONDS * 400);
await channels[5].close();
await sleep(SECONDS * 200);

await tab.goto(`${page.url}/#token=${token}`);
await tab.locator("#members tr").first().waitFor();
const light = await tab.screenshot({ fullPage: true });
await tab.emulateMedia({ colorScheme: "dark" });
const dark = await tab.screenshot({ fullPage: true });
running = false;
await load;
await Promise.all([browser.close(), ...channels.map((channel) => channel.close())]);
for (const server of [gateway, page]) server.close();
for (const [name, input] of [["status", light], ["status-dark", dark]] as const) {
  const small = execFileSync("pngquant", ["--strip", "--nofs", "-"], { input });
  writeFileSync(new URL(`../docs/${name}.png`, import.meta.url), small);
}
