/** Firewalls, proxies, slow name servers and systems with small datagrams, under a whole group. */
import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { ciphers } from "../../adapters/ciphers.ts";
import { type ChannelOptions, seeds } from "../../mod.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { form, join, together } from "../channel/group.ts";
import { SECRET } from "../transport/station.ts";

async function group(options: ChannelOptions = {}, seed = 1) {
  const sim = new Simulator({ seed, ciphers });
  const warnings: string[] = [];
  const channels = await form(sim, "abc", { logger: { warn: (text) => void warnings.push(text) }, ...options });
  await sim.advance(sim.random.between(1500, 2500));
  const views: number[] = [];
  for (const channel of channels) channel.watch("view", ({ members }) => void views.push(members.length));
  return { sim, channels, views, warnings };
}

test("connections that a firewall forgets are replaced before anyone is suspected, and nothing is lost", async () => {
  for (let seed = 1; seed <= 6; seed++) {
    const options = { secret: seed % 2 ? SECRET : undefined, timeouts: { suspect: seed > 3 ? 5000 : 1000 } };
    const { sim, channels: [a, , c], views } = await group(options, seed);
    const heard: unknown[] = [];
    c.on("n", ({ data }) => void heard.push(data));
    sim.forget(c);
    const sent = Array.from({ length: 40 }, (_, i) => i);
    for (const n of sent) {
      a.send("n", n);
      await sim.advance(200);
    }
    assertEquals([views, heard], [[], sent], `seed ${seed}`);
  }
});

test("a member that hears the others, and is not heard, gets its connections replaced too", async () => {
  const { sim, channels: [, , c], views } = await group();
  const inbound = new Set<number>();
  const stop = sim.filter(({ from, to }) =>
    void (`${to.host}:${to.port}` === c.self.address && inbound.add(from.port))
  );
  await sim.advance(1000);
  stop();
  sim.filter(({ from, to }) =>
    `${to.host}:${to.port}` === c.self.address && inbound.has(from.port) ? { delay: 1e6 } : undefined
  );
  await sim.advance(10_000);
  assertEquals([views, c.stats().suspicions], [[], 0]);
});

test("forgotten connections do not put off a merge", async () => {
  const { sim, channels: [a, b, c] } = await group();
  sim.partition(c);
  await sim.until(() => c.view.members.length === 1 && a.view.members.length === 2);
  const stop = sim.filter(({ bytes }) => void (bytes.length === 1 && (stop(), sim.forget(c))));
  sim.heal();
  await sim.until(() => [a, b, c].every(({ view }) => view.members.length === 3), { limit: 5000 });
});

test("behind a proxy, a killed member is out at once, and no warning blames the settings", async () => {
  for (const secret of [undefined, SECRET]) {
    const { sim, channels: [a, b, c], warnings } = await group({ secret });
    sim.proxy(c, "up");
    sim.crash(c);
    await sim.until(() => a.view.members.length === 2 && b.view.members.length === 2, { limit: 100 });
    await sim.advance(60_000);
    assertEquals(warnings.filter((text) => !text.includes("is suspected")), []);
  }
});

test("behind proxies, a first member does not wait for seeds that are not there", async () => {
  const sim = new Simulator();
  const absent = sim.host();
  sim.proxy(absent, "up");
  await sim.run(sim.channel({ discovery: seeds([`${absent.ip}:7800`]) }).connect("test"), { limit: 300 });
});

test("a member whose port refuses for a moment stays, while its own connections show that it lives", async () => {
  const { sim, channels: [, , c], views } = await group();
  sim.proxy(c, "down");
  await sim.advance(2000);
  sim.proxy(c, "up");
  await sim.advance(10_000);
  assertEquals(views, []);
});

test(`"timeouts.refused" lets a proxy restart that takes every connection with it, and delays the news of a crash`, async () => {
  const { sim, channels: [a, , c], views } = await group({ timeouts: { refused: 1000 } });
  for (let restart = 0; restart < 2; restart++) {
    sim.proxy(c, "down");
    for (let ms = 0; ms < 800; ms++) {
      sim.reset(c);
      await sim.advance(1);
    }
    sim.proxy(c, "up");
    await sim.advance(3000);
  }
  assertEquals(views, []);
  const start = sim.now;
  sim.crash(c);
  await sim.until(() => a.view.members.length === 2, { limit: 1600 });
  assert(sim.now - start >= 1000);
});

for (const transport of ["tcp", "udp"] as const) {
  test(`${transport}: a member joins through a name server that takes 4 s, and meets others through one that takes 20`, async () => {
    for (const lookupDelay of [4000, 20_000]) {
      const sim = new Simulator({ network: { lookupDelay } });
      const [a] = await form(sim, "a", { transport, discovery: seeds([]) });
      const host = sim.host();
      const lookup = host.adapter.lookup;
      let [pending, mostPending] = [0, 0];
      host.adapter.lookup = (name) => {
        mostPending = Math.max(mostPending, ++pending);
        return lookup(name).finally(() => pending--);
      };
      const b = sim.channel({ transport, discovery: seeds(["a:7800-7803"]) }, host);
      await join(sim, b);
      assertEquals(b.view.members.length, lookupDelay === 4000 ? 2 : 1);
      await together(sim, a, b);
      assert(sim.now < lookupDelay + 2000, `${sim.now} ms`);
      await sim.advance(30_000);
      assertEquals(mostPending, 1);
    }
  });

  test(`${transport}: a member on loopback whose seeds are on the network says so`, async () => {
    for (const [seed, warns] of [["10.0.9.9:7800", true], ["far:7800", true], ["localhost:7801", false]] as const) {
      const sim = new Simulator();
      sim.resolve("far", ["10.0.9.9"]);
      const channel = sim.channel({ transport, bind: "127.0.0.1:7800", discovery: seeds([seed]) });
      await join(sim, channel);
      await sim.advance(10_000);
      assertEquals("loopback-address" in channel.stats().drops, warns, seed);
    }
  });
}

test("a message gets through a system that refuses long datagrams, which is counted and logged", async () => {
  for (const secret of [undefined, SECRET]) {
    const { sim, channels: [a, b], views, warnings } = await group({ transport: "udp", datagramBytes: 32_768, secret });
    const lengths: number[] = [];
    b.on("blob", ({ data }) => void lengths.push(data.length));
    sim.configure({ sendLimit: 9216 });
    for (const length of [10_000, 100_000]) await sim.run(a.send("blob", new Uint8Array(length)));
    await sim.until(() => lengths.length === 2, { limit: 1000 });
    assertEquals([lengths, views], [[10_000, 100_000], []]);
    assert(a.stats().drops["send-failed"] > 0 && warnings.some((text) => text.includes("refused to send")));
  }
});
