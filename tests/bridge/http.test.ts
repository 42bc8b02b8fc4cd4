import { test } from "node:test";
import { assert, assertEquals, assertMatch } from "@std/assert";
import { Hono } from "hono";
import { encodeSiteMessage } from "../../src/bridge/site_message.ts";
import { encodeBatch } from "../../src/bridge/link/batch.ts";
import { Lane, MessageKind } from "../../src/wire/message.ts";
import { msgpack } from "../../src/codec/msgpack.ts";
import { ParcelWriter } from "../../src/wire/parcel.ts";
import { RouteKind } from "../../src/wire/route.ts";
import { forever } from "../channel/group.ts";
import { link, mesh, tokenOf, twoSites, World } from "./world.ts";

const TOKEN = tokenOf("lon", "nyc");

function batchOf(body, { sender = "nyc", from = sender } = {}) {
  const packet = { from, to: "lon", path: [], id: "1", offset: 0, total: body.length, body };
  return encodeBatch({ sender, receiver: "lon", packets: [packet] });
}

/** The status and the cause with which a gateway answers. */
async function ask(world, { relay }, path, { token = TOKEN, ...init } = {}) {
  const headers = { ...token && { authorization: `Bearer ${token}` }, ...init.headers };
  const request = new Request(`https://lon.test${path}`, { method: "POST", ...init, headers });
  const response = await world.sim.run(relay.fetch(request));
  const text = await response.text();
  return `${response.status} ${response.ok ? "" : JSON.parse(text).error}`;
}

const EMPTY = encodeBatch({ sender: "nyc", receiver: "lon", packets: [] });

test("every route needs a token of a link, and any of a rotating list will do", async () => {
  const routes = mesh("lon", "nyc");
  routes.lon.nyc.token = ["the-next-token", TOKEN];
  const world = new World(routes);
  const [lon] = await world.start("lon1*");
  for (const [path, method] of [["/push", "POST"], ["/poll", "POST"], ["/topology", "GET"]]) {
    assertMatch(await ask(world, lon, path, { method, token: "" }), /^401 .*Authorization: Bearer/);
    for (const token of ["wrong", TOKEN.slice(0, -1), TOKEN + TOKEN]) {
      assertMatch(await ask(world, lon, path, { method, token }), /^401 .*not that of any link/);
    }
  }
  for (const token of routes.lon.nyc.token) {
    assertEquals(await ask(world, lon, "/push", { token, body: EMPTY }), "200 ");
  }
});

test("a link's token speaks only for the sites that are routed through it, at any candidate", async () => {
  const world = new World({ lon: { ...mesh("lon", "nyc", "sfo").lon, tok: { via: "nyc" } } });
  const message = encodeSiteMessage({ term: "t" });
  for (const node of await world.start("lon1* lon2*")) {
    const push = (who) => ask(world, node, "/push", { body: batchOf(message, who) });
    assertMatch(await push({ sender: "sfo" }), /^403 .*does not speak for the site "sfo"/);
    assertMatch(await push({ from: "sfo" }), /^403 .*does not speak for "sfo"/);
    assertMatch(await push({ from: "lon" }), /^403 /);
    assertEquals(await push({ from: "tok" }), "200 ");
  }
});

test("a body that is malformed or too large is refused with the cause, also a chunked one", async () => {
  const world = twoSites();
  world.bridgeOptions = { limits: { bodyBytes: 4096 } };
  const [lon] = await world.start("lon1*");
  const push = (body, more) => ask(world, lon, "/push", { body, ...more });
  assertMatch(await push(Uint8Array.of(0xc1)), /^400 .*not a batch in MessagePack/);
  assertMatch(await push(msgpack.encode({ version: 2 })), /^400 .*"version"/);
  assertMatch(await push(new Uint8Array(5000)), /^413 .*4096 bytes/);
  let chunks = 0;
  const pull = (controller) => ++chunks > 1000 ? controller.close() : controller.enqueue(new Uint8Array(1000));
  assertMatch(await push(new ReadableStream({ pull }), { duplex: "half" }), /^413 /);
  assert(chunks < 100, `${chunks} chunks were read`);
  assertEquals(await push(batchOf(Uint8Array.of(1, 2, 3))), "200 ");
  await world.sim.until(() => lon.errors.length > 0);
  assertMatch(lon.errors[0].message, /A packet from the site "nyc" is malformed/);
});

test("a gateway that is not connected, or closed, answers 503", async () => {
  const world = twoSites();
  const lon = world.add("lon1*");
  assertMatch(await ask(world, lon, "/push", { body: EMPTY }), /^503 .*not connected/);
  assertMatch(await ask(world, lon, "/topology", { method: "GET" }), /^503 /);
  await world.sim.run(lon.channel.connect("lon").then(() => lon.relay.close()));
  assertMatch(await ask(world, lon, "/push", { body: EMPTY }), /^503 /);
});

test("the app mounts under any path", async () => {
  const routes = mesh("lon", "nyc");
  routes.nyc.lon.urls = ["https://lon.test/api/relay/"];
  const world = new World(routes);
  const [lon, nyc] = await world.start("lon1* nyc1*");
  const app = new Hono().route("/api/relay", lon.relay.app);
  world.web.servers.set("lon1", { ...world.web.servers.get("lon1"), serve: app.fetch });
  await world.send(nyc, [1]);
  await world.sim.until(() => lon.got.length === 1);
  const response = await world.sim.run(
    app.request("/api/relay/topology", { headers: { authorization: `Bearer ${TOKEN}` } }),
  );
  const { sites } = await response.json();
  assertEquals(sites.map(({ master, members }) => [master, members[0].name]), [
    [lon.channel.self.id, "lon1"],
    [nyc.channel.self.id, "nyc1"],
  ]);
});

test("a refused token and a redirect are reported once, and the token shows nowhere", async () => {
  const answers = [
    () => Response.json({ error: `Bad token ${TOKEN}` }, { status: 401 }),
    () => new Response(null, { status: 307, headers: { location: "https://elsewhere.test/push" } }),
  ];
  for (const answer of answers) {
    const world = new World({ lon: { nyc: link("lon", "nyc") } });
    const shown = [];
    const log = (line) => shown.push(line);
    world.channelOptions = { logger: { debug: log, info: log, warn: log, error: log } };
    world.web.proxy = ({ url, init }) => {
      shown.push(url);
      assertEquals([init.redirect, url], ["manual", "https://nyc.test/push"]);
      return answer();
    };
    const [{ channel, errors }] = await world.start("lon1*");
    await world.sim.advance(5000);
    assertEquals(errors.map(({ code }) => code), ["relay-failed"]);
    assertMatch(errors[0].message, /answered (401: Bad token \[token\]|307: redirects are not followed)/);
    assert(!JSON.stringify([shown, channel.stats(), channel.describe()]).includes(TOKEN));
  }
});

test("another site can neither evict, pause, nor speak for a member that is not its own", async () => {
  const world = new World({ lon: mesh("lon", "nyc", "sfo").lon, sfo: mesh("lon", "sfo").sfo });
  const [lon, callee] = await world.start("lon1* sfo1*");
  const { id } = lon.channel.self;
  callee.channel.handle("slow", forever);
  let answered = false;
  lon.channel.call(callee.channel.self, "slow", 1).then(() => answered = true, () => {});
  let number = 0;
  const parcel = (scope, lane, records) => {
    const writer = new ParcelWriter();
    writer.begin(scope, lane, { reach: RouteKind.member, site: "lon", member: id, number: ++number, loose: false });
    for (const [kind, type, number, value] of records) {
      writer.append({ kind, type, number, encoding: 0, extras: undefined, payload: msgpack.encode(value) });
    }
    return writer.finish();
  };
  const { event, request, response } = MessageKind;
  const parcels = [
    parcel("$", Lane.system, [[event, "evict", 0, 1]]),
    parcel("$", Lane.requests, ["hold", "block"].map((type) => [request, type, 1, { token: 1, durationMs: 1e6 }])),
    parcel("$", Lane.replies, Array.from({ length: 20 }, (_, n) => [response, "", n, "forged"])),
    parcel("", Lane.messages, [[event, "n", 1, "last"]]),
  ];
  const runs = [lon, callee].map(({ channel }) => ({ origin: channel.self, after: 0, parcels }));
  const message = encodeSiteMessage({ term: "t", runs });
  await ask(world, lon, "/push", { body: batchOf(message) });
  await world.sim.advance(100);
  assertEquals(lon.got, ["last"]);
  assertEquals([lon.channel.status, lon.channel.trySend("n", 1), answered], ["connected", true, false]);
});
