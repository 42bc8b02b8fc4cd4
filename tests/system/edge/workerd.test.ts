import { test, type TestContext } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { Miniflare } from "miniflare";
import { Channel } from "../../../mod.ts";
import { bridge } from "../../../src/bridge/mod.ts";
import { bundle, startGateway, TOKEN, until, upTo } from "./stage.ts";

const TOKENS = { lon: "lon-0123456789", nyc: "nyc-0123456789" };
const script = await bundle("tests/system/edge/client_worker.ts");

/** Starts the example's Worker in workerd, without Node's compatibility flag. */
async function startWorker(t: TestContext, gatewayUrl = "", port = 0) {
  const worker = new Miniflare({
    modules: [{ type: "ESModule", path: "worker.js", contents: script }],
    compatibilityDate: "2026-04-01",
    durableObjects: { HUB: "SiteHub" },
    bindings: { LON_TOKEN: TOKENS.lon, NYC_TOKEN: TOKENS.nyc, GATEWAY_URL: gatewayUrl, CLIENT_TOKEN: TOKEN },
    cf: false,
    host: "127.0.0.1",
    port,
  });
  let stopping: Promise<void> | undefined;
  const stop = () => stopping ??= worker.dispose();
  t.after(stop);
  return { url: await worker.ready, stop };
}

test("in workerd a client calls, sends and subscribes", { timeout: 100_000 }, async (t) => {
  const { url } = await startWorker(t, (await startGateway(t, "bun")).url);
  assertEquals(await (await fetch(`${url}add?n=1&n=2`)).text(), "3");
  assertEquals(await (await fetch(`${url}listen`)).json(), ["connected", "from workerd"]);
});

test("a Durable Object joins two sites that only dial out, and restarting it loses nothing", {
  timeout: 100_000,
}, async (t) => {
  const { url, stop } = await startWorker(t);
  const sites = await Promise.all((["lon", "nyc"] as const).map(async (site, i, names) => {
    const channel = new Channel({ site, bind: "127.0.0.1:0", discovery: [] });
    t.after(() => channel.close());
    const hub = { urls: [`${url}hub`], token: TOKENS[site], hub: true } as const;
    bridge(channel, { sites: { hub, [names[1 - i]]: { via: "hub" } } });
    const got: unknown[] = [];
    channel.on("n", ({ from, data }) => from.site !== site && got.push(data));
    await channel.connect(site);
    return { channel, got };
  }));
  let sent = 0;
  const sendUntil = (condition: () => boolean) =>
    until(t, async () => {
      sent++;
      for (const { channel } of sites) await channel.send("n", sent);
      return condition();
    });

  await sendUntil(() => sites.every(({ got }) => got.length >= 20));
  let restarted = false;
  const restart = stop().then(() => startWorker(t, "", Number(url.port))).finally(() => restarted = true);
  await sendUntil(() => restarted);
  await restart;
  assert(sites.every(({ got }) => got.length < sent), "nothing had to wait for the hub");
  await until(t, () => sites.every(({ got }) => got.length >= sent));
  for (const { got } of sites) assertEquals(got, upTo(sent));
  assertEquals((await fetch(`${url}hub/status`)).status, 401);
});
