import { test } from "node:test";
import { assert, assertEquals, assertMatch, assertRejects, assertThrows } from "@std/assert";
import { Channel } from "../../mod.ts";
import { bridge } from "../../src/bridge/mod.ts";
import { failure } from "../channel/group.ts";
import { chain, count, link, mesh, spokes, tokenOf, World } from "./world.ts";

/** Each member sends ten messages. */
async function assertAllTalk(world) {
  const nodes = [...world.nodes.values()];
  for (const node of nodes) {
    node.got.length = 0;
    for (const n of count(0, 10)) node.channel.send("n", `${node.name} ${n}`);
  }
  await world.settle();
  for (const { name, got, errors } of nodes) {
    for (const origin of nodes) {
      const expected = count(0, 10).map((n) => `${origin.name} ${n}`);
      assertEquals(got.filter((text) => text.startsWith(origin.name)), expected, name);
    }
    assertEquals(errors, []);
  }
}

test("a chain passes traffic through its middle, also when the master there dies", async () => {
  const world = new World(chain());
  const [lon, middle, , sfo] = await world.form("lon1* nyc1* nyc2* sfo1*");
  await assertAllTalk(world);
  await world.send(lon, ["through"], { to: { site: "sfo" } });
  await world.sim.advance(7);
  world.crash(middle);
  await world.settle();
  assertEquals([sfo.got.slice(40), world.nodes.get("nyc2").got.slice(40)], [["through"], []]);
  assertEquals(lon.channel.stats().relay.sites.sfo.via, "nyc");
});

test("a site that can only dial out sends and receives, also through a candidate that is not the master", async () => {
  const world = new World({
    lon: { nyc: { token: tokenOf("lon", "nyc") } },
    nyc: { lon: { ...link("nyc", "lon"), urls: ["https://lon2.test"] } },
  });
  world.web.proxy = ({ from }) => assertEquals(from, "nyc");
  const [master, candidate, nyc] = await world.form("lon1* lon2* nyc1* nyc2");
  await assertAllTalk(world);
  const [here, there] = [master, nyc].map(({ channel }) => channel.stats().relay.links);
  assertEquals([here.nyc.mode, there.lon.mode], ["polled", "push-and-poll"]);
  assertEquals(candidate.channel.stats().relay.role, "candidate");
});

test("a hub joins sites that only dial out, and losing it loses nothing", async () => {
  const world = new World(spokes("lon", "nyc", "sfo"));
  world.hub();
  const [lon] = await world.form("lon1* nyc1* sfo1*");
  world.sim.sleep(6).then(() => world.hub());
  await assertAllTalk(world);
  assertEquals(Object.keys(lon.channel.stats().relay.sites), ["nyc", "sfo"]);
});

test("routes that form a ring are reported, and nothing goes round it", async () => {
  const world = new World({
    lon: { nyc: link("lon", "nyc"), sfo: { via: "nyc" } },
    nyc: { lon: link("nyc", "lon"), sfo: { via: "lon" } },
  });
  const [lon, nyc] = await world.start("lon1* nyc1*");
  await world.send(lon, [1]);
  await world.sim.advance(10_000);
  assertEquals([nyc.got, lon.status, lon.errors.map(({ code }) => code)], [[1], ["+nyc"], ["relay-failed"]]);
  assertMatch(lon.errors[0].message, /"sfo" is a loop, lon > nyc > lon/);
  assert(world.web.counts.requests < 150, `${world.web.counts.requests} requests`);
});

test("a route that ends nowhere is reported at the site that uses it", async () => {
  const world = new World({ lon: chain().lon, nyc: mesh("lon", "nyc").nyc });
  const [lon] = await world.start("lon1* nyc1*");
  await world.sim.until(() => lon.errors.length > 0);
  assertMatch(lon.errors[0].message, /"nyc" has no route to a site "sfo"/);
});

test("topology names each site's members and master, from any gateway and within its time limit", async () => {
  const world = new World(chain());
  const [master, candidate, , nyc, sfo] = await world.form("lon1* lon2* nyc1 nyc2* sfo1*");
  world.crash(sfo);
  for (const { relay } of [master, candidate]) {
    const start = world.sim.now;
    const topology = await world.sim.run(relay.topology({ timeout: 500 }));
    assert(world.sim.now - start < 510);
    assertEquals(topology.sites[1], {
      name: "nyc",
      local: false,
      status: "ok",
      master: nyc.channel.self,
      members: [...nyc.channel.view.members],
    });
    assertEquals(String(topology).split("\n"), [
      "lon (this site)",
      "  lon1 10.0.0.1:7800 (master)",
      "  lon2 10.0.0.2:7800",
      "nyc",
      "  nyc1 10.0.0.3:7800",
      "  nyc2 10.0.0.4:7800 (master)",
      "sfo (no answer)",
    ]);
  }
  assertEquals((await candidate.relay.topology({ all: false })).sites.map(({ name }) => name), ["lon"]);
  await failure(world.sim, master.relay.topology({ signal: AbortSignal.abort() }), "aborted");
  await failure(world.sim, world.add("lon3*").relay.topology(), "not-connected");
  await assertRejects(() => master.relay.topology({ timout: 1 }), TypeError, `"timeout"`);
});

test("options that cannot work are refused with the reason, and never with the token", () => {
  const token = "s3cret-token";
  const nyc = (route) => ({ sites: { nyc: route } });
  for (
    const [options, reason] of [
      [nyc({ urls: ["http://nyc.example"], token }), `"insecure: true"`],
      [nyc({ urls: [`https://u:${token}@nyc.example`], token }), "holds credentials"],
      [nyc({ urls: [token], token }), "not of the form"],
      [nyc({ urls: ["https://nyc.example"] }), `needs a "token"`],
      [nyc({ token: `${token} x` }), "printable ASCII"],
      [nyc({ token, via: "sfo" }), `takes no "urls" or "token"`],
      [nyc({ via: "sfo" }), "not listed"],
      [nyc({ token, url: "https://nyc.example" }), `"urls"`],
      [{ sites: { nyc: { via: "sfo" }, sfo: { via: "nyc" } } }, "nyc via sfo via nyc is a loop"],
      [{ sites: { lon: { token } } }, "is this one"],
    ]
  ) {
    const error = assertThrows(() => bridge(new Channel({ site: "lon" }), options), TypeError, reason);
    assert(!error.message.includes(token));
  }
  assertThrows(() => bridge(new Channel({ site: "lon" }), { timeouts: { hold: 0 } }), RangeError, "timeouts.hold");
  assertThrows(() => bridge(new Channel()), TypeError, `"site"`);
  assertThrows(() => bridge(new Channel({ site: "lon", observer: true })), TypeError, "observer");
  bridge(
    new Channel({ site: "lon" }),
    nyc({ urls: ["http://127.0.0.1:1", "http://[::1]:1", "http://localhost"], token }),
  );
  bridge(new Channel({ site: "lon" }), { ...nyc({ urls: ["http://nyc.example"], token }), insecure: true });
});
