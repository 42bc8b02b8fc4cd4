import { test } from "node:test";
import { assert, assertEquals, assertThrows } from "@std/assert";
import { together } from "../channel/group.ts";
import { count, lostData, twoSites } from "./world.ts";

const SIX = "lon1* lon2* lon3 nyc1* nyc2* nyc3";

// At every stage of a message's way: in the backlog, on the wire, half multicast, and unacknowledged.
for (const victim of ["lon1", "nyc1"]) {
  const role = victim === "lon1" ? "sending" : "receiving";
  test(`a message that the ${role} site's master holds when it dies is delivered once, within a second`, async () => {
    for (const afterMs of [0, 0.6, 3, 5.5, 6, 6.5, 7, 8, 12, 29]) {
      const world = twoSites();
      const [, , lon, , nyc2, nyc3] = await world.form(SIX);
      lon.channel.send("n", "multicast");
      lon.channel.send("n", "unicast", { to: nyc3.channel.self });
      await world.sim.advance(afterMs);
      world.crash(world.nodes.get(victim));
      lon.channel.send("n", "next");
      await world.sim.until(() => nyc3.got.includes("next"), { limit: 1000 });
      await world.settle();
      assertEquals([nyc2.got, nyc3.got], [["multicast", "next"], ["multicast", "unicast", "next"]], `${afterMs} ms`);
      assertEquals([lon.lost, lon.status, nyc3.status], [[], ["+nyc"], ["+lon"]]);
    }
  });
}

test("a 200 is no ack: what a master took and never multicast is sent again", async () => {
  const world = twoSites();
  const [lon, nyc] = await world.form("lon1* nyc1*");
  world.web.proxy = ({ to }) => to === "nyc" ? new Response() : undefined;
  await world.send(lon, [1]);
  await world.sim.advance(200);
  assert(lon.channel.stats().relay.sites.nyc.backlogBytes > 0);
  world.web.proxy = undefined;
  await world.settle();
  assertEquals(nyc.got, [1]);
});

test("an unreliable message is delivered once, although the request that carries it is repeated", async () => {
  const world = twoSites();
  const [lon, nyc] = await world.form("lon1* nyc1*");
  world.web.faults.repeat = 1;
  await world.send(lon, [1], { delivery: "unreliable" });
  await world.sim.advance(5000);
  assertEquals(nyc.got, [1]);
});

test("two masters at once, at either end, make no duplicate and keep each origin's order", async () => {
  for (const site of ["lon", "nyc"]) {
    const world = twoSites();
    const nodes = await world.form(SIX);
    const [, , lon, nyc1, , nyc3] = nodes;
    const split = nodes.filter((node) => node.site === site);
    world.web.cut("lon", "nyc");
    await world.send(lon, count(0, 20));
    await world.sim.advance(10);
    world.sim.partition(split[0].channel);
    await world.until(() => split.filter(({ channel }) => channel.stats().relay.role === "master").length === 2);
    world.web.heal();
    world.web.faults.lostResponse = 0.3;
    await world.sim.until(() => nyc1.got.length + nyc3.got.length >= 20);
    world.sim.heal();
    await together(world.sim, ...split.map(({ channel }) => channel));
    await world.send(lon, count(20, 30));
    await world.settle();
    for (const { got } of [nyc1, nyc3]) assertEquals(got, count(got[0] === 0 ? 0 : 20, 30), site);
    // Only a side of the receiving site can miss what the other side acknowledged.
    if (site === "lon") assertEquals([nyc1.got.length, nyc3.got.length], [30, 30]);
  }
});

test("with a quorum, a minority acknowledges nothing, and what it sends crosses after the merge", async () => {
  const world = twoSites();
  world.channelOptions = { quorum: 2 };
  const [lon1, , lon3, nyc1, , nyc3] = await world.form(SIX);
  world.sim.partition(lon1.channel);
  world.sim.partition(nyc1.channel);
  await world.until(() => [lon1, lon3, nyc1, nyc3].every(({ channel }) => channel.view.members.length < 3));
  await world.send(lon1, ["minority"]);
  await world.send(lon3, count(0, 5));
  await world.sim.until(() => nyc3.got.length === 5);
  // The receiving site first, or the message could cross while nyc1 is still apart.
  world.sim.heal();
  world.sim.partition(lon1.channel);
  await world.until(() => nyc1.channel.view.members.length === 3);
  world.sim.heal();
  await world.settle();
  assertEquals([nyc3.got, nyc1.got], [[...count(0, 5), "minority"], ["minority"]]);
  assertEquals(lon1.status, ["+nyc", "-nyc", "+nyc"]);
});

for (const quorum of [2, 0]) {
  const outcome = quorum ? "reaches the majority" : "is reported to its sender";
  test(`quorum ${quorum}: what a master took in while it was cut off, and never acknowledged, ${outcome}`, async () => {
    for (const successor of ["the merged view's master", "the old master", "a new gateway"]) {
      const world = twoSites();
      const [lon] = await world.start("lon1*");
      world.channelOptions = { quorum };
      const nyc = await world.form("nyc1* nyc2* nyc3");
      await world.send(lon, [0]);
      await world.settle();
      world.sim.partition(nyc[0].channel);
      await world.send(lon, count(1, 6));
      await world.sim.advance(1000);
      world.web.cut("lon", "nyc");
      await world.sim.advance(6000);
      world.sim.heal();
      await together(world.sim, ...nyc.map(({ channel }) => channel));
      await world.sim.advance(100);
      if (successor === "a new gateway") await world.start("nyc4*");
      if (successor !== "the merged view's master") await world.sim.run(nyc[1].relay.close());
      if (successor === "a new gateway") await world.sim.run(nyc[0].relay.close());
      world.web.heal();
      await world.send(lon, [6]);
      await world.settle();
      const expected = quorum ? [count(0, 7), count(0, 7), []] : [count(0, 7), [0, 6], count(1, 6)];
      assertEquals([nyc[0].got, nyc[2].got, lostData(lon)], expected, successor);
    }
  });
}

test("a new candidate is handed the backlog, with that of a member that has left", async () => {
  const world = twoSites();
  world.channelOptions = { limits: { messageBytes: 4096 } };
  const [old, origin, , far] = await world.form("lon1* lon2 lon3 nyc1*");
  world.web.cut("lon", "nyc");
  for (const n of count(0, 40)) {
    await world.send(origin, [n]);
    await world.sim.advance(1);
  }
  await world.sim.run(world.close(origin));
  const [heir] = await world.start("lon4*");
  await world.sim.run(old.relay.close());
  await world.until(() => heir.channel.stats().relay.role === "master");
  assertEquals(old.channel.stats().relay.sites.nyc.backlogBytes, 0);
  world.web.heal();
  await world.settle();
  assertEquals(far.got, count(0, 40));
});

test("while the only gateway restarts, members keep their own messages for the next", async () => {
  const world = twoSites();
  const [gateway, lon, far] = await world.form("lon1* lon2 nyc1*");
  await world.send(lon, [0]);
  await world.sim.until(() => far.got.length === 1);
  await world.send(lon, [1]);
  world.crash(gateway);
  await world.sim.until(() => lon.status.includes("-nyc"));
  await world.send(lon, [2]);
  await world.form("lon3*");
  await world.settle();
  assertEquals([far.got, lon.status, lon.lost], [[0, 1, 2], ["+nyc", "-nyc", "+nyc"], []]);
});

test("a member whose site has no gateway left is told what did not cross", async () => {
  const world = twoSites();
  world.bridgeOptions = { timeouts: { hold: 2000 } };
  const [gateway, lon] = await world.form("lon1* lon2 nyc1*");
  world.crash(gateway);
  await world.send(lon, [1]);
  await world.settle();
  await world.send(lon, [2]);
  await world.sim.run(world.close(lon));
  assertEquals(lostData(lon), [1, 2]);
});

test("a member that multicast before it knew of a gateway is warned once, when one starts", async () => {
  for (const site of ["lon", undefined]) {
    const world = twoSites();
    const warned = [];
    const [early, quiet] = ["lon1", "lon2"].map((name) => {
      const warn = (line) => line.includes(`stayed at the site "lon"`) && warned.push(name);
      return world.add(name, { site, logger: { warn } });
    });
    for (const { channel } of [early, quiet]) await world.sim.run(channel.connect("lon"));
    await world.send(early, [1], { ack: "received" });
    await world.send(quiet, [2], { local: true });
    assertEquals(warned, []);
    const [, , far] = await world.form("lon3* lon4* nyc1*");
    await world.send(early, [3]);
    await world.settle();
    assertEquals([warned, far.got], [["lon1"], [3]]);
  }
});

test("a joiner has each relayed message in its snapshot or after it, although its ack was lost", async () => {
  const world = twoSites();
  const hold = (node) => {
    node.channel.state("got", { get: () => node.got, set: (got) => node.got.push(...got) });
    return node;
  };
  const [gateway, member] = ["nyc1*", "nyc2"].map((name) => hold(world.add(name)));
  for (const { channel } of [gateway, member]) await world.sim.run(channel.connect("nyc"));
  const [lon] = await world.form("lon1*");
  world.web.proxy = ({ from }) => from === "nyc" ? new Response() : undefined;
  await world.send(lon, [0, 1, 2]);
  await world.sim.until(() => member.got.length === 3);
  world.crash(gateway);
  world.web.proxy = undefined;
  const joiner = hold(world.add("nyc3*"));
  await world.sim.run(joiner.channel.connect("nyc"));
  await world.send(lon, [3]);
  await world.settle();
  assertEquals([member.got, joiner.got], [count(0, 4), count(0, 4)]);
});

test("a site that restarts altogether gets what was not acknowledged, and all that follows", async () => {
  const world = twoSites();
  const [lon, nyc] = await world.form("lon1* nyc1*");
  await world.send(lon, [0]);
  await world.settle();
  world.crash(nyc);
  await world.send(lon, [1]);
  const [again] = await world.start("nyc2*");
  await world.send(lon, [2]);
  await world.settle();
  assertEquals(again.got, [1, 2]);
});

test("a process that connects, sends and closes at once loses nothing, and leaves no timer", async () => {
  const world = twoSites();
  const [nyc] = await world.start("nyc1*");
  const lon = world.add("lon1*");
  await world.sim.run(async () => {
    await lon.channel.connect("lon");
    await lon.channel.send("n", 1);
    await lon.channel.close();
  }, { limit: 2000 });
  assertEquals([nyc.got, lon.lost, world.sim.hostOf(lon.channel).handles], [[1], [], 0]);
});

test("all gateways of two sites can close at once, and none waits for an ack that does not come", async () => {
  const world = twoSites();
  const nodes = await world.form("lon1* lon2* nyc1*");
  await world.send(nodes[1], [1]);
  await world.sim.until(() => nodes[2].got.length === 1);
  await world.sim.run(Promise.all(nodes.map((node) => world.close(node))), { limit: 1500 });
  assertEquals(nodes.flatMap(({ lost, errors }) => [...lost, ...errors]), []);
});

test("a bridge outlives a reconnection, and can be closed and started again", async () => {
  const world = twoSites();
  const [lon, nyc] = await world.form("lon1* nyc1*");
  assertThrows(() => world.bridge(lon), TypeError, "already runs a bridge");
  await world.sim.run(lon.channel.disconnect().then(() => lon.channel.connect("lon")));
  await world.send(lon, [1]);
  await world.sim.run(Promise.all([lon.relay.close(), lon.relay[Symbol.asyncDispose]()]));
  assertEquals(nyc.got, [1]);
  world.bridge(lon);
  await world.send(lon, [2]);
  await world.settle();
  assertEquals([nyc.got, lon.channel.describe().scopes], [[1, 2], []]);
});

test("a gateway that dies while it hands over leaves no gap in its own messages", async () => {
  let givenUp = 0;
  for (let delayMs = 0; delayMs < 2; delayMs += 0.2) {
    const world = twoSites();
    const [first, nyc] = await world.form("lon1* nyc1*");
    world.web.cut("lon", "nyc");
    await world.send(first, [1]);
    const second = world.add("lon2*");
    const viewed = new Promise((resolve) => first.channel.watch("view", resolve));
    second.channel.connect("lon");
    await world.sim.run(viewed.then(() => first.channel.send("n", 2)).then(() => world.sim.sleep(delayMs)));
    world.crash(first);
    world.web.heal();
    await world.sim.advance(20_000);
    assertEquals(nyc.got, [1, 2].slice(0, nyc.got.length), `after ${delayMs} ms`);
    givenUp += second.channel.stats().relay?.sites.nyc.undelivered ?? 0;
  }
  assert(givenUp > 0, "no crash fell into the handover");
});
