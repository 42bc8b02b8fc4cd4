import { Hono } from "hono";
import { admin, type AdminStatus, type Monitored } from "../../src/admin/mod.ts";
import { bridge } from "../../src/bridge/mod.ts";
import type { Channel } from "../../src/channel/channel.ts";
import type { Simulator } from "../../src/testing/mod.ts";
import { join } from "../channel/group.ts";

export const TOKEN = "open-sesame";

/** Mounts `admin` for a channel, and reads it as a holder of the token. */
export function watch(channel: Monitored, path = "/ops/cluster") {
  const app = new Hono().route(path, admin(channel, { token: [TOKEN, "the-old-one"] }));
  const get = async (route: string, token: string | null = TOKEN) =>
    await app.request(path + route, { headers: token === null ? {} : { authorization: `Bearer ${token}` } });
  const status = async () => await (await get("/status")).json() as AdminStatus;
  return {
    app,
    get,
    status,
    problems: async () => (await status()).problems.map(({ kind }) => kind),
    metrics: async () => await (await get("/metrics")).text(),
    probes: async () => [(await get("/healthz", null)).status, (await get("/readyz", null)).status],
  };
}

/** The gateway "a" of a site whose neighbour "nyc" answers, and whose route to `lost`, through a hub, does not. */
export async function bridged(sim: Simulator, lost = "syd") {
  const [a, far] = [sim.channel({ name: "a", site: "lon" }), sim.channel({ site: "nyc", discovery: [] })];
  const token = "link";
  const home = bridge(a, {
    sites: { nyc: { token }, hub: { token: "other", urls: ["https://hub.test"], hub: true }, [lost]: { via: "hub" } },
    fetch: () => Promise.reject(new Error("no route to the hub")),
  });
  bridge(far, {
    sites: { lon: { token, urls: ["https://lon.test"] } },
    fetch: (url, init) => home.fetch(new Request(url, init)),
  });
  const watched = watch(a);
  await join(sim, a, far);
  await sim.until(() => a.stats().relay?.sites.nyc.up);
  return { a, ...watched };
}

/** Each problem's kind, followed by whom it blames. */
export async function blamed({ status }: ReturnType<typeof watch>): Promise<string[]> {
  const { problems } = await status();
  return problems.map(({ kind, members, sites }) => [kind, ...members.map(({ name }) => name), ...sites].join(" "));
}

export function valueOf(metrics: string, series: string): number {
  return Number(metrics.split("\n").find((line) => line.startsWith(`muster_${series} `))?.split(" ")[1]);
}

/** Multicasts messages of the type "job" as fast as credit allows. Returns the function that stops it. */
export function flood(channel: Channel): () => Promise<void> {
  let left = 10_000;
  const done = (async () => {
    while (left-- > 0) await channel.send("job", new Uint8Array(1000));
  })();
  return () => (left = 0, done);
}
