/** Two sites of two members, of which both run the bridge. The variant "far" adds 50 ms to each way of a request. */
import { Channel, seeds } from "@muster/cluster";
import { bridge } from "@muster/cluster/bridge";
import { z } from "zod";
import { serveHttp } from "../../tests/support/http_server.ts";
import { serve, setup } from "./child.ts";
import { checkBytes, deliveries, stamp } from "./workload.ts";

interface Place {
  readonly address: string;
  readonly url: string;
}

const { variant, bytes: size = 0, members, index } = setup;
const [site, other] = index < members / 2 ? ["lon", "nyc"] : ["nyc", "lon"];
const isHere = (_: Place, i: number) => (i < members / 2) === (site === "lon");
const payload = new Uint8Array(size);
const addresses: string[] = [];
const channel = new Channel({
  site,
  bind: "127.0.0.1:0",
  discovery: { ...seeds([]), start: () => ({ find: () => addresses }) },
  messages: { bytes: z.instanceof(Uint8Array), probe: z.undefined() },
});
channel.on("bytes", ({ data }) => checkBytes(data));
channel.watch("site-unreachable", (error) => console.error(error.message));

const sleep = (ms: number) => new Promise((resolve) => setTimeout(resolve, ms));
const isUp = () => channel.stats().relay?.sites[other].up;
let answer = (_: Request) => Promise.resolve(new Response(null, { status: 503 }));
let probed = Promise.resolve();

async function farFetch(url: string, init: RequestInit): Promise<Response> {
  await sleep(50);
  const response = await fetch(url, init);
  await sleep(50);
  return response;
}

serve({
  async open(known: Place[]): Promise<Place> {
    addresses.push(...known.filter(isHere).map(({ address }) => address));
    await channel.connect(site);
    return { address: channel.self.address, url: await serveHttp((request) => answer(request)) };
  },
  async link(places: Place[]) {
    const urls = places.filter((place, i) => !isHere(place, i)).map(({ url }) => url);
    const sites = { [other]: { urls, token: "the-benchmark's-token" } };
    answer = bridge(channel, { sites, fetch: variant === "far" ? farFetch : undefined }).fetch;
    while (!isUp() || channel.stats().relay!.candidates.length < members / 2) await sleep(5);
  },
  rate: (count: number) =>
    deliveries(count * members, async () => {
      for (let i = 0; i < count; i++) await channel.send("bytes", stamp(payload));
    }),
  expect: () => void (probed = new Promise((resolve) => channel.on("probe", () => resolve()))),
  probe: () => channel.send("probe", undefined),
  probed: () => probed,
});
