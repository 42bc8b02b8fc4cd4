/** Topics across a bridge, and beside members of the release, which knows none. */
import { test } from "node:test";
import { join as joinPath } from "node:path";
import { pathToFileURL } from "node:url";
import { assert, assertEquals, assertStringIncludes } from "@std/assert";
import { seeds } from "../../src/discovery/seeds.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { count, link, lostData, twoSites, World } from "../bridge/world.ts";
import { failure, form, join, together } from "../channel/group.ts";
import { releaseRoot } from "../support/release.ts";
import { heard, settle } from "./listener.ts";

const load = (path: string) => import(pathToFileURL(joinPath(releaseRoot(), path)).href);
const release = { ...await load("src/channel/channel.ts"), ...await load("src/bridge/mod.ts") };

/** A member of the release, which lists all that it is told of. */
function older(sim: Simulator, seed: string | undefined, options = {}) {
  const host = sim.host();
  const discovery = seeds(seed ? [seed] : []);
  const where = { adapter: host.adapter, bind: `${host.ip}:7800`, insecure: true, discovery };
  const channel = new release.Channel({ name: "old", ...where, ...options });
  const got = [];
  for (const type of ["said", "n"]) channel.on(type, ({ data }) => void got.push(data));
  for (const kind of ["error", "invalid"]) channel.watch(kind, ({ message }) => got.push(message));
  return { channel, host, got };
}

test("a topic's messages reach each site's subscribers once and in order, through the loss of both masters", async () => {
  const world = twoSites();
  const [lon1, lon2, lon3, nyc1, nyc2, nyc3] = await world.form("lon1* lon2* lon3 nyc1* nyc2* nyc3");
  await world.sim.run(Promise.all([lon3.channel.subscribe("room/1"), nyc3.channel.subscribe("room/*")]));
  await world.send(lon3, count(0, 20), { topic: "room/1" });
  await world.sim.advance(3);
  world.crash(lon1);
  world.crash(nyc1);
  await world.send(lon3, count(20, 40), { topic: "room/1" });
  await world.settle();
  assertEquals([lon2, lon3, nyc2, nyc3].map(({ got }) => got), [[], count(0, 40), [], count(0, 40)]);
  assertEquals([lon2, lon3, nyc2, nyc3].flatMap(({ errors }) => errors), []);
});

test("a topic's message stays at home as a multicast would, and then no byte of it reaches an outsider", async () => {
  const world = new World({ lon: { nyc: { ...link("lon", "nyc"), types: ["n"] } }, nyc: { lon: link("nyc", "lon") } });
  const [lon1, lon2, nyc1] = await world.form("lon1* lon2 nyc1*");
  const [from, to] = [lon2, nyc1].map(({ channel }) => channel.scope("s"));
  const [inScope, said] = [heard(to), heard(nyc1.channel)];
  await world.sim.run(Promise.all([to.subscribe("t"), nyc1.channel.subscribe("t")]));
  to.on("n", ({ data }) => void inScope.push(data));
  const before = lon1.channel.stats().received.bytes;
  const large = "x".repeat(50_000);
  await world.send(lon2, [large], { topic: "t", local: true });
  await world.sim.run(
    Promise.all([lon2.channel.send("said", large, { topic: "t" }), from.send("n", large, { topic: "t" })]),
  );
  assertEquals(await world.sim.run(from.send("n", 1, { topic: "t", local: false, ack: "handled" })), []);
  await world.send(lon2, [2], { topic: "t", delivery: "total" });
  await world.settle();
  assertEquals([inScope, said, nyc1.got], [[1], [], [2]]);
  assert(lon1.channel.stats().received.bytes - before < 20_000);
});

test("a topic's messages that a site cannot get are reported to their sender", async () => {
  const world = twoSites();
  world.bridgeOptions = { timeouts: { hold: 1000 } };
  const [, lon2] = await world.form("lon1* lon2 nyc1*");
  world.web.cut("lon", "nyc");
  await world.send(lon2, [1, 2], { topic: "t" });
  await world.settle();
  assertEquals(lostData(lon2), [1, 2]);
});

test("a member of the release sees nothing of topics, and holds up nothing but a quorum's receipts", async () => {
  const sim = new Simulator();
  const old = older(sim, undefined);
  await join(sim, old.channel);
  const [a, b] = ["a", "b"].map((name) => sim.channel({ name, discovery: seeds([old.channel.self.address]) }));
  const lines = heard(b);
  await b.subscribe("t");
  await join(sim, b, a);
  await together(sim, old.channel, a, b);
  await sim.run(b.subscribe("u"), { limit: 100 });
  await sim.run(a.send("said", 1, { topic: "t", ack: "handled" }), { limit: 100 });
  await sim.run(a.send("said", 2, { topic: "u", delivery: "total", ack: "handled" }), { limit: 100 });
  const byQuorum = a.send("said", 3, { topic: "t", delivery: "total", ack: "handled", until: "quorum" });
  assertStringIncludes((await failure(sim, byQuorum, "unsupported")).message, "old is of a release without topics");
  await sim.run(a.send("said", 4));
  await settle(sim, a, b, old.channel);
  assertEquals([lines, old.got], [["t:1", "u:2", "undefined:4"], [4]]);
});

test("a total message that is on its way when a member of the release joins is not shown to it", async () => {
  const sim = new Simulator();
  const [a] = await form(sim, "a", { limits: { windowBytes: 1024 } });
  let open;
  const opened = new Promise((resolve) => open = resolve);
  a.on("said", () => opened);
  await a.subscribe("t");
  const sends = count(0, 40).map((n) => a.send("said", n, { topic: "t", delivery: "total" }));
  const old = older(sim, a.self.address);
  await join(sim, old.channel);
  assert(a.stats().queues.waitingSends > 0);
  open();
  await sim.run(Promise.all(sends));
  await settle(sim, a, old.channel);
  assertEquals(old.got, []);
});

test("gateways of the release carry a topic's messages, and show them to no handler", async () => {
  const world = twoSites();
  const { sim, web } = world;
  const [lon2, nyc2] = await world.start("lon2 nyc2");
  const gateways = [];
  for (const { site, channel } of [lon2, nyc2]) {
    const gateway = older(sim, channel.self.address, { site });
    const { host } = gateway;
    const relay = release.bridge(gateway.channel, { sites: world.routes[site], fetch: web.fetchOf(site, host) });
    web.servers.set(site, { name: site, site, host, serve: relay.fetch });
    await sim.run(gateway.channel.connect(site));
    gateways.push(gateway);
  }
  await world.linked();
  await sim.run(nyc2.channel.subscribe("t"));
  await world.send(lon2, count(0, 5), { topic: "t" });
  await world.settle();
  assertEquals([nyc2.got, lon2.got, ...gateways.map(({ got }) => got)], [count(0, 5), [], [], []]);
});
