import { test } from "node:test";
import { assert, assertEquals, assertInstanceOf } from "@std/assert";
import { UnreachableError } from "../../mod.ts";
import { failure } from "../channel/group.ts";
import { count, lostData, mesh, twoSites, World } from "./world.ts";

const padded = (n) => [n, new Uint8Array(1000)];

test("while a site is down its messages wait and others flow, and they arrive in order when it returns", async () => {
  const world = new World(mesh("lon", "nyc", "sfo"));
  const [, lon, nyc, sfo] = await world.form("lon1* lon2 nyc1* sfo1*");
  world.web.cut("lon", "nyc");
  await world.send(lon, count(0, 50));
  await world.sim.until(() => sfo.got.length === 50, { limit: 100 });
  await world.sim.until(() => lon.status.includes("-nyc"), { limit: 5100 });
  await world.send(lon, count(50, 100));
  const [joiner] = await world.start("lon3");
  await world.sim.advance(20_000);
  assertEquals([nyc.got, joiner.status], [[], ["+sfo"]]);
  world.web.heal();
  await world.settle();
  assertEquals([nyc.got, lon.lost, lon.status.slice(2)], [count(0, 100), [], ["-nyc", "+nyc"]]);
});

test("a site that can be heard but not reached is down at both ends", async () => {
  const world = twoSites();
  const [lon, nyc] = await world.form("lon1* nyc1*");
  world.web.proxy = ({ to }) => to === "nyc" ? new Response(null, { status: 502 }) : undefined;
  await world.sim.advance(6000);
  assertEquals([lon.status, nyc.status], [["+nyc", "-nyc"], ["+lon", "-lon"]]);
  assert(lon.channel.stats().relay.links.nyc.problem.includes("502"));
});

test("what has waited too long is named to its sender, and the rest still arrives", async () => {
  const world = twoSites();
  world.bridgeOptions = { timeouts: { hold: 20_000 } };
  const [gateway, lon, nyc] = await world.form("lon1* lon2 nyc1*");
  const ids = [];
  lon.channel.on("n", ({ id }) => ids.push(id));
  world.web.proxy = () => new Response(null, { status: 502 });
  await world.sim.until(() => lon.status.includes("-nyc"));
  await world.send(lon, ["old"]);
  const error = await failure(world.sim, lon.channel.call(nyc.channel.self, "m", 1), "unreachable");
  await world.send(lon, ["new"]);
  world.web.proxy = undefined;
  await world.settle();
  const [lost, ...more] = lon.lost;
  assertInstanceOf(lost, UnreachableError);
  assertEquals([lost.site, lost.messages, more], ["nyc", [{ id: ids[0], type: "n", data: "old" }], []]);
  assertEquals([lost.delivered, error.delivered, nyc.got, gateway.lost], ["maybe", "maybe", ["new"], []]);
  assertEquals(gateway.channel.stats().relay.sites.nyc.undelivered, 2);
});

test("a full backlog gives up its oldest, and a dead site stalls nobody", async () => {
  const world = new World(mesh("lon", "nyc", "sfo"));
  world.channelOptions = { limits: { windowBytes: 8192 } };
  world.bridgeOptions = { limits: { backlogBytes: 65_536 } };
  const [gateway, lon, nyc, sfo] = await world.form("lon1* lon2 nyc1* sfo1*");
  world.web.proxy = ({ from, to }) => [from, to].includes("nyc") ? new Response(null, { status: 502 }) : undefined;
  await world.sim.until(() => lon.status.includes("-nyc"));
  const start = world.sim.now;
  await world.send(lon, count(0, 500).map(padded));
  await world.sim.until(() => sfo.got.length === 500);
  assert(world.sim.now - start < 1000, `it took ${world.sim.now - start} ms`);
  assert(gateway.channel.stats().relay.sites.nyc.backlogBytes <= 65_536);
  world.web.proxy = undefined;
  await world.settle();
  assert(nyc.got.length > 40);
  assertEquals([...lostData(lon), ...nyc.got].map(([n]) => n), count(0, 500));
});

test("a slow site slows its senders and loses nothing, and nobody is evicted for it", async () => {
  const world = twoSites();
  world.channelOptions = { limits: { windowBytes: 8192 }, timeouts: { evict: 1500 } };
  world.bridgeOptions = { limits: { backlogBytes: 32_768 } };
  const [gateway, lon, , nyc] = await world.form("lon1* lon2 nyc1* nyc2");
  let mostBytes = 0;
  nyc.channel.on("n", () => {
    mostBytes = Math.max(mostBytes, gateway.channel.stats().relay.sites.nyc.backlogBytes);
    return world.sim.sleep(100);
  }, { concurrency: 1 });
  const start = world.sim.now;
  await world.send(lon, count(0, 150).map(padded));
  assert(world.sim.now - start > 10_000 && mostBytes < 32_768, `${world.sim.now - start} ms, ${mostBytes} bytes`);
  await world.settle();
  assertEquals([nyc.got.map(([n]) => n), lon.lost, gateway.errors], [count(0, 150), [], []]);
});

test("handlers that answer each other's floods across sites do not hang", async () => {
  const world = twoSites();
  world.channelOptions = { limits: { windowBytes: 4096 } };
  world.bridgeOptions = { limits: { backlogBytes: 16_384 } };
  const nodes = await world.form("lon1* nyc1*");
  for (const { channel, site } of nodes) {
    channel.on("flood", (m) => m.from.site === site ? undefined : m.reply("n", m.data), { concurrency: 1 });
  }
  await world.sim.run(Promise.all(nodes.map(async ({ channel }) => {
    for (const n of count(0, 60)) await channel.send("flood", padded(n));
  })));
  await world.settle();
  for (const [node, other] of [nodes, [...nodes].reverse()]) {
    assert(node.got.length + lostData(node).length + lostData(other).length >= 60);
  }
});

test("requests are pipelined, so a long round trip carries many batches", async () => {
  const world = twoSites();
  world.bridgeOptions = { limits: { batchBytes: 16_384 } };
  world.web.delay = 250;
  const [lon, nyc] = await world.form("lon1* nyc1*");
  await world.sim.advance(500);
  await world.send(lon, count(0, 150).map(padded));
  await world.sim.until(() => nyc.got.length === 150, { limit: 300 });
  await world.settle();
  assertEquals(lon.channel.stats().relay.sites.nyc.resentBytes, 0);
});

test("retries back off with jitter, and wait as long as Retry-After says", async () => {
  for (const [status, headers] of [[502, {}], [429, { "retry-after": "4" }], [503, { "retry-after": "4" }]]) {
    const world = twoSites();
    const [lon, nyc] = await world.form("lon1* nyc1*");
    await world.sim.advance(100);
    const times = [];
    world.web.proxy = ({ to, at }) =>
      to === "nyc" ? (times.push(at), new Response(null, { status, headers })) : undefined;
    await world.send(lon, [1]);
    await world.sim.advance(15_000);
    const gaps = times.slice(1).map((at, i) => at - times[i]);
    if (status === 502) assert(gaps[0] < 100 && gaps.slice(-3).every((gap) => gap > 1400 && gap < 3100), String(gaps));
    else assert(gaps.length > 1 && gaps.every((gap) => gap >= 4000 && gap < 4500), String(gaps));
    assertEquals(new Set(gaps).size, gaps.length);
    world.web.proxy = undefined;
    await world.settle();
    assertEquals([nyc.got, lon.errors], [[1], []]);
  }
});

test("a batch that a proxy refuses as too large is split, even within one message", async () => {
  const world = twoSites();
  const [lon, nyc] = await world.form("lon1* nyc1*");
  world.web.proxy = ({ init }) => init.body.length > 20_000 ? new Response("<html>", { status: 413 }) : undefined;
  const large = world.sim.random.bytes(200_000);
  await world.send(lon, [1, large, 2]);
  await world.settle();
  assertEquals([nyc.got, lon.errors], [[1, large, 2], []]);
});

test("a link moves on from a URL that refuses or is silent", async () => {
  const routes = mesh("lon", "nyc");
  routes.lon.nyc.urls = ["https://nowhere.test", "https://nyc1.test", "https://nyc2.test"];
  const world = new World(routes);
  const [lon, nyc1, nyc2] = await world.form("lon1* nyc1* nyc2*");
  world.sim.powerOff(nyc1.channel);
  world.nodes.delete("nyc1");
  await world.send(lon, [1]);
  await world.sim.until(() => nyc2.got.length === 1, { limit: 8000 });
});
