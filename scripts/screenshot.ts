/**
 * `npm run screenshot`
 *
 * Runs a site of 30 members, one of them slow, and two more sites on loopback for a minute. Then it photographs the
 * status page of a bystander for docs/, at a desktop's width and a phone's. Needs chromium and pngquant.
 */
import { execFileSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { serve } from "../cli/serving.ts";
import { Channel, type ChannelOptions, seeds } from "../mod.ts";
import { admin } from "../src/admin/mod.ts";
import { Counter, Leader, Lock, ReplicatedMap } from "../src/blocks/mod.ts";
import { bridge } from "../src/bridge/mod.ts";
import { launchChromium } from "../tests/support/chromium.ts";

const token = crypto.randomUUID();
const listen = "127.0.0.1:0";
const channels: Channel[] = [];

function member(site: string, name: string, options: ChannelOptions = {}): Channel {
  const peers = channels.filter(({ status }) => status === "connected").map(({ self }) => self);
  const discovery = seeds(peers.filter((peer) => peer.site === site).map(({ address }) => address).slice(0, 2));
  const limits = { windowBytes: 128 * 1024 };
  channels.push(new Channel({ site, name, secret: token, bind: listen, discovery, limits, ...options }));
  return channels.at(-1)!;
}

/** A member that is named, and describes itself, as a pod would. */
function pod() {
  const name = `checkout-7d9f8b6c5d-${crypto.randomUUID().slice(0, 5)}`;
  const meta = { zone: "abc"[channels.length % 3], labels: "app=checkout ".repeat(80) };
  const channel = member("lon", name, { quorum: 16, meta });
  new Leader(channel, "billing", () => {});
  const blocks = {
    carts: new ReplicatedMap(channel, "carts"),
    orders: new Counter(channel, "orders"),
    stock: new Lock(channel, "stock"),
  };
  return { channel, ...blocks, app: admin(channel, { token }) };
}

const { channel: first, app, carts, orders } = pod();
const routes = { sites: { nyc: { token }, syd: { token } } };
const gateway = await serve({ listen }, bridge(first, routes).fetch);
const page = await serve({ listen }, app.fetch);
await first.connect("shop");
while (channels.length < 29) {
  const { channel } = pod();
  if (channels.length === 2) bridge(channel, routes);
  await channel.connect("shop");
}
const [sender, slow] = [channels[3], channels[17]];
for (const site of ["nyc", "syd"]) {
  const channel = member(site, site);
  bridge(channel, { sites: { lon: { urls: [gateway.url], token } } });
  await channel.connect("shop");
}

let running = true;
const load = (async () => {
  for (let tick = 0; running; tick++) {
    const count = Math.round(24 + 12 * Math.sin(tick / 15) + 6 * Math.sin(tick / 4));
    await sender.sendBatch("order", Array(count).fill("x".repeat(200)));
    await sleep(200);
  }
})();
await sleep(20_000);
const last = pod();
await last.channel.connect("shop");
await last.stock.acquire();
await Promise.all(Array.from({ length: 120 }, (_, i) => carts.set(`cart-${i}`, "x".repeat(300))));
await orders.add(4812);
await sleep(20_000);
slow.on("order", () => sleep(25), { concurrency: 1 });
await sleep(20_000);

const browser = await launchChromium();
const tab = await browser.newPage({ viewport: { width: 1200, height: 600 } });
await tab.goto(`${page.url}/#token=${token}`);
await tab.locator("#members .slow").waitFor();
const light = await tab.screenshot({ fullPage: true });
await tab.emulateMedia({ colorScheme: "dark" });
const dark = await tab.screenshot({ fullPage: true });
await tab.emulateMedia({ colorScheme: "light" });
await tab.setViewportSize({ width: 375, height: 667 });
const phone = await tab.screenshot();
running = false;
await load;
await Promise.all([browser.close(), ...channels.map((channel) => channel.close())]);
for (const server of [gateway, page]) server.close();
for (const [name, input] of [["status", light], ["status-dark", dark], ["status-phone", phone]] as const) {
  const small = execFileSync("pngquant", ["--strip", "--nofs", "-"], { input });
  writeFileSync(new URL(`../docs/${name}.png`, import.meta.url), small);
}
