import { test } from "node:test";
import { assert, assertEquals, assertThrows } from "@std/assert";
import { multicast } from "../../src/discovery/multicast.ts";
import { Simulator } from "../../src/testing/simulator.ts";
import { multicastLan } from "../transport/multicast_lan.ts";
import { OTHER_SECRET, SECRET, simulated, type StationOptions } from "../transport/station.ts";
import { contextOf } from "./context.ts";

function lanOf(sim: Simulator) {
  const lan = multicastLan();
  async function member(options: StationOptions = {}) {
    const { host, address, origin, transport, drops, warnings } = await simulated(sim, options);
    const { envelope, report } = transport;
    const known = { address, id: origin.sender, cluster: options.cluster ?? "test", envelope, report };
    const context = contextOf(lan.adapterOf(host), known);
    const search = await multicast().start(context);
    return {
      ...context,
      host,
      transport,
      drops,
      warnings,
      search,
      find: () => sim.run(async () => await search.find()),
    };
  }
  return { ...lan, member };
}

test("a newcomer hears of its own cluster at once, and forgets a member that falls silent", async () => {
  const sim = new Simulator();
  const { member } = lanOf(sim);
  const [a, other] = [await member(), await member({ cluster: "other" })];
  assertEquals(await a.find(), []);
  const b = await member();
  const startedMs = sim.now;
  assertEquals([await b.find(), await a.find()], [[a.address], [b.address]]);
  assert(sim.now - startedMs < 5);
  assertEquals(await other.find(), []);

  await sim.run(Promise.all([a.search.stop?.(), a.transport.close()]));
  await sim.advance(11_000);
  assertEquals([await b.find(), a.host.handles], [[], 0]);
});

test("with a secret, announcements can be neither read nor forged", async () => {
  const sim = new Simulator();
  const { member, sent } = lanOf(sim);
  const [a, b] = [await member({ secret: SECRET }), await member({ secret: [OTHER_SECRET, SECRET] })];
  assert(sent.length === 2 && sent.every((bytes) => !new TextDecoder().decode(bytes).includes("10.0.0")));
  const [wrong, none] = [await member({ secret: "x".repeat(32) }), await member()];
  await sim.advance(3000);
  assertEquals([await a.find(), await b.find(), await wrong.find(), await none.find()], [
    [b.address],
    [a.address],
    [],
    [],
  ]);
  assert(a.drops["wrong-secret"] > 0 && none.drops["missing-secret"] > 1 && none.warnings.length === 1);
});

test("a member that announces itself in another wire version is named and counted", async () => {
  const sim = new Simulator();
  const { member, sent, sockets } = lanOf(sim);
  await (await member()).search.stop?.();
  const [a, other] = [await member(), await member({ cluster: "other" })];
  const newer = sent[0].slice().fill(2, 2, 3);
  for (const hear of [...sockets, ...sockets]) hear(newer, { host: "10.0.0.9", port: 7799 });
  assertEquals([await a.find(), a.drops, other.drops], [[], { "incompatible-version": 2 }, {}]);
  assertEquals(a.warnings.map((text) => text.includes("10.0.0.9:7799 in an incompatible wire version")), [true]);
});

test("a flood of questions draws few answers, and none larger", async () => {
  const sim = new Simulator();
  const { member, sent, sockets } = lanOf(sim);
  await (await member()).search.stop?.();
  await member();
  const [question] = sent.splice(0);
  for (let i = 0; i < 1000; i++) {
    for (const hear of sockets) hear(question, { host: "10.0.0.9", port: 7799 });
    await sim.advance(1);
  }
  assert(sent.length > 0 && sent.length <= 21 && sent.every(({ length }) => length <= question.length));
});

test("a mistake in the settings is named", () => {
  assertThrows(() => multicast({ address: "10.0.0.1:7799" }), TypeError, "not a multicast group");
  assertThrows(() => multicast({ ttl: 300 }), RangeError, "ttl");
  assertThrows(() => multicast({ group: "239.1.1.1" } as never), TypeError, `"group"`);
});
