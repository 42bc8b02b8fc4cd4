import { test } from "node:test";
import { assert, assertEquals, assertRejects } from "@std/assert";
import { z } from "zod";
import { compression } from "../../src/layers/mod.ts";
import { failure, forever } from "../channel/group.ts";
import { count, link, mesh, twoSites, World } from "./world.ts";

test("a multicast of a member without the bridge reaches every site, with its origin, id and headers", async () => {
  const world = new World(mesh("lon", "nyc", "sfo"));
  world.channelOptions = { meta: { zone: 7 } };
  const nodes = await world.form("lon1* lon2 nyc1* nyc2 sfo1*");
  const seen = [];
  for (const { channel } of nodes) channel.on("n", ({ id, from, to, headers }) => seen.push({ id, from, to, headers }));
  await world.send(nodes[1], ["hello"], { headers: { trace: "abc" } });
  await world.settle();
  const expected = { id: seen[0].id, from: nodes[1].channel.self, to: undefined, headers: { trace: "abc" } };
  assertEquals(seen, nodes.map(() => expected));
  assertEquals(nodes.map(({ channel }) => channel.view.members.length), [2, 2, 2, 2, 1]);
  assertEquals(nodes[3].status.sort(), ["+lon", "+sfo"]);
});

test("a member needs no site option to send and receive across sites", async () => {
  const world = twoSites();
  const [, nyc] = await world.form("lon1* nyc1*");
  const plain = world.add("lon2", { site: undefined });
  const sites = [];
  nyc.channel.on("n", ({ from }) => sites.push(from.site));
  await world.sim.run(plain.channel.connect("lon").then(() => plain.channel.send("n", 1)));
  await world.settle();
  await world.send(nyc, [2]);
  await world.settle();
  assertEquals([plain.got, sites], [[1, 2], ["lon", "nyc"]]);
});

test("what is sent right after a bridge is started on a connected channel crosses", async () => {
  const world = twoSites();
  const [a, b, far] = await world.start("lon1 lon2 nyc1*");
  world.bridge(a);
  await world.sim.run(Promise.all([a.channel.send("n", "a"), b.channel.send("n", "b")]));
  await world.sim.until(() => far.got.length === 2);
  assertEquals(a.channel.stats().relay.role, "master");
  assertEquals(b.channel.stats().relay.role, "member");
});

test("local multicasts, unicasts and scopes stay at home, and keep their order with those that cross", async () => {
  const world = twoSites();
  const [a, b, far] = await world.form("lon1* lon2 nyc1*");
  const [here, there] = [b, far].map(({ channel }) => channel.scope("library"));
  there.on("n", ({ data }) => far.got.push(data));
  b.channel.send("n", 1);
  b.channel.send("n", 2, { local: true });
  b.channel.send("n", 3, { to: { site: "lon" } });
  b.channel.send("n", 4);
  here.send("n", "home");
  here.send("n", "abroad", { local: false });
  await world.settle();
  await world.send(b, [5], { to: a.channel.self });
  await world.send(b, [6], { to: { site: "lon", master: true } });
  await world.settle();
  assertEquals([a.got, b.got, far.got], [[1, 2, 3, 4, 5, 6], [1, 2, 3, 4], [1, 4, "abroad"]]);
});

test("a filter chooses the types that a site gets, and multicast relaying can be switched off", async () => {
  const routes = mesh("lon", "nyc", "sfo");
  routes.lon = { nyc: { ...link("lon", "nyc"), types: ["other"] }, sfo: link("lon", "sfo") };
  const world = new World(routes);
  world.bridge(world.add("sfo1"), { multicast: false });
  const sfo = world.nodes.get("sfo1");
  await world.sim.run(sfo.channel.connect("sfo"));
  const [, lon, nyc] = await world.form("lon1* lon2 nyc1*");
  nyc.channel.on("other", ({ data }) => nyc.got.push(data));
  for (const [type, data] of [["n", 1], ["other", 2], ["n", 3], ["other", 4]]) lon.channel.send(type, data);
  await world.send(lon, [5], { to: { site: "nyc" } });
  await world.settle();
  await world.send(sfo, [6]);
  await world.send(sfo, [7], { to: { site: "nyc" } });
  await world.settle();
  assertEquals([lon.got, nyc.got, sfo.got], [[1, 3], [2, 4, 5, 7], [1, 3, 6]]);
});

test("to takes a site, its master, and members of several sites, in one order with multicasts", async () => {
  const world = new World(mesh("lon", "nyc", "sfo"));
  const [lon, lon2, nyc, master, sfo] = await world.form("lon1* lon2 nyc1 nyc2* sfo1*");
  lon2.channel.send("n", "site", { to: { site: "nyc" } });
  lon2.channel.trySend("n", "master", { to: { site: "nyc", master: true } });
  lon2.channel.send("n", "all");
  lon2.channel.sendBatch("n", ["list"], { to: [nyc.channel.self, sfo.channel.self, lon.channel.self] });
  await world.settle();
  assertEquals(nyc.got, ["site", "all", "list"]);
  assertEquals(master.got, ["site", "master", "all"]);
  assertEquals([sfo.got, lon.got.sort(), lon2.got], [["all", "list"], ["all", "list"], ["all"]]);
});

test("every kind of delivery crosses, and each origin's reliable messages keep their order", async () => {
  const world = twoSites();
  const [, lon, , far] = await world.form("lon1* lon2 nyc1* nyc2");
  for (const n of count(0, 30)) lon.channel.send("n", n, { delivery: ["total", "fifo", "unordered"][n % 3] });
  await world.settle();
  // Large enough for a parcel each.
  const headers = { padding: "x".repeat(40_000) };
  await world.send(lon, [30, 31, 32], { delivery: "unreliable", headers });
  await world.sim.until(() => far.got.length === 33);
  assertEquals(far.got, count(0, 33));
});

test("reply, call, callAll and ack work with a remote member", async () => {
  const world = twoSites();
  const [, lon, nyc1, nyc] = await world.form("lon1* lon2 nyc1* nyc2");
  const { sim } = world;
  const far = nyc.channel.self;
  for (const { channel, name } of [lon, nyc]) channel.handle("who", (n, { from }) => `${name} ${from.site} ${n}`);
  nyc.channel.on("ask", ({ reply }) => reply("n", "answer"));
  await sim.run(lon.channel.send("ask", 1));
  await sim.until(() => lon.got.length === 1);
  assertEquals(await sim.run(lon.channel.call(far, "who", 1)), "nyc2 lon 1");
  const results = await sim.run(lon.channel.callAll("who", 2, { to: [lon.channel.self, far, nyc1.channel.self] }));
  assertEquals(results.map(({ value, error }) => value ?? error.code), ["lon2 lon 2", "nyc2 lon 2", "unknown-method"]);
  const [receipt] = await sim.run(lon.channel.send("n", 3, { to: far, ack: "handled" }));
  assertEquals([receipt.status, nyc.got, nyc1.got], ["ok", [3], []]);
});

test("the ack of a multicast waits for the sender's own site alone", async () => {
  const world = twoSites();
  const [lon, , nyc] = await world.form("lon1* lon2 nyc1*");
  nyc.channel.on("n", forever);
  const results = await world.sim.run(lon.channel.send("n", 1, { ack: "handled" }));
  assertEquals(results.map(({ member, status }) => `${member.name} ${status}`), ["lon1 ok", "lon2 ok"]);
  await world.sim.until(() => nyc.got.length === 1);
});

test("a caller that gives up aborts the remote handler", async () => {
  const world = twoSites();
  const [lon, nyc] = await world.form("lon1* nyc1*");
  let signal;
  nyc.channel.handle("slow", (_, context) => (signal = context.signal, forever()));
  await failure(world.sim, lon.channel.call(nyc.channel.self, "slow", 1, { timeout: 200 }), "timeout");
  await world.sim.until(() => signal.aborted);
});

test("a call or a message to a remote member that has gone is refused, and says so", async () => {
  const world = twoSites();
  const [lon, , nyc] = await world.form("lon1* nyc1* nyc2");
  const gone = nyc.channel.self;
  await world.sim.run(world.close(nyc));
  assertEquals((await failure(world.sim, lon.channel.call(gone, "who", 1), "not-a-member")).delivered, "no");
  await world.send(lon, [1], { to: gone });
  await world.sim.until(() => lon.lost.length > 0);
  const [{ code, site, messages }] = lon.lost;
  assertEquals([code, site, messages.map(({ type }) => type)], ["not-a-member", "nyc", ["n"]]);
});

test("a message that is invalid or too large at the far site is reported, and holds up no other", async () => {
  const world = twoSites();
  const far = world.add("nyc1*", { messages: { n: z.number() }, limits: { messageBytes: 4096 } });
  await world.sim.run(far.channel.connect("nyc"));
  const [lon] = await world.form("lon1*");
  await world.send(lon, [1, "two", 3, new Uint8Array(300_000), 4]);
  await world.sim.until(() => lon.lost.length > 0 && far.got.length === 3);
  assertEquals(far.got, [1, 3, 4]);
  assertEquals(far.errors.map(({ code, from }) => [code, from.site]), [["invalid-data", "lon"]]);
  assertEquals([lon.lost[0].code, lon.lost[0].messages.length], ["too-large", 1]);
});

test("layers run at the two ends, and the gateways need none", async () => {
  const world = twoSites();
  await world.form("lon1* nyc1*");
  world.channelOptions = { layers: [compression()] };
  const [lon, nyc] = await world.form("lon2 nyc2");
  const text = "again ".repeat(5000);
  nyc.channel.handle("echo", (input) => input);
  await world.send(lon, [text]);
  assertEquals(await world.sim.run(lon.channel.call(nyc.channel.self, "echo", text)), text);
  assertEquals(nyc.got, [text]);
  assert(world.nodes.get("lon1").channel.stats().relay.sites.nyc.sentBytes < 2000);
});

test("a handler that writes into its bytes does not alter what other sites get", async () => {
  const world = twoSites();
  const [lon, nyc] = await world.form("lon1* nyc1*");
  lon.channel.on("n", ({ data }) => data.fill(0));
  await world.send(lon, [Uint8Array.of(1, 2, 3)]);
  await world.settle();
  assertEquals([...nyc.got[0]], [1, 2, 3]);
});

test("a send that cannot cross says why", async () => {
  const world = twoSites();
  const [lon, lonely] = await world.start("lon1* sfo1");
  const send = (node, options) => node.channel.send("n", 1, options);
  assert((await failure(world.sim, send(lon, { to: { site: "nyk" } }), "unreachable")).message.includes(`"nyc"`));
  await failure(world.sim, send(lonely, { to: { site: "nyc" } }), "unreachable");
  await failure(world.sim, send(lon, { to: lonely.channel.self }), "not-a-member");
  const to = { site: "nyc" };
  for (const options of [{ to, ack: "handled" }, { to, local: true }, { to, delivery: "total" }, { local: 1 }]) {
    await assertRejects(() => send(lon, options), TypeError);
  }
  await assertRejects(() => send(lon, { to: { site: "nyc", mastr: true } }), TypeError, `"master"`);
  assertEquals(lonely.channel.stats().relay, undefined);
});
