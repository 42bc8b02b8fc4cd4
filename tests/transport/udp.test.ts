import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { Simulator } from "../../src/testing/simulator.ts";
import { MAX_PARTIAL_BYTES, Reassembly, splitFrame } from "../../src/transport/pieces.ts";
import { FRAME_HEADER_BYTES, FrameKind, MAX_FRAME_BYTES } from "../../src/wire/frame.ts";
import { multicastLan } from "./multicast_lan.ts";
import { frameOf, ORIGIN, sameBytes, SECRET, simulated } from "./station.ts";

const UDP = { transport: "udp" } as const;

test("small frames share a datagram", async () => {
  const sim = new Simulator();
  const [a, b] = [await simulated(sim, UDP), await simulated(sim, UDP)];
  const sizes: number[] = [];
  sim.filter(({ bytes }) => void sizes.push(bytes.length));
  a.say(b, ...Array(13).fill(76));
  await sim.until(() => b.frames.length === 13);
  assertEquals(sizes, [1200, 100]);
});

for (const secret of [undefined, SECRET]) {
  test(`the pieces of ${secret ? "sealed" : "plain"} retransmissions add up, under the MTU and 30% loss`, async () => {
    const sim = new Simulator({ network: { mtu: 1232, loss: 0.3, reordering: 0.2, duplication: 0.1 } });
    const [a, b] = [await simulated(sim, { ...UDP, secret }), await simulated(sim, { ...UDP, secret })];
    for (let tries = 0; b.frames.length === 0; tries++) {
      // One transmission in 10^14 would get all of its pieces through.
      assert(tries < 20);
      a.say(b, 100_000);
      await sim.advance(100);
    }
    assert(sameBytes(b.frames[0], frameOf(100_000, a.origin)));
  });
}

test("the longest frame arrives though every burst loses its second half", async () => {
  const sim = new Simulator();
  const [a, b] = [await simulated(sim, UDP), await simulated(sim, UDP)];
  const frame = frameOf(MAX_FRAME_BYTES - FRAME_HEADER_BYTES);
  let budget = 0;
  sim.filter(() => --budget < 0 ? "drop" : undefined);
  for (let tries = 0; b.frames.length === 0; tries++) {
    assert(tries < 40);
    budget = 1800;
    a.transport.send([b.address], frame);
    a.transport.flush();
    await sim.advance(100);
  }
  assert(sameBytes(b.frames[0], frame));
});

test("half-assembled frames are limited, and expire", () => {
  const reassembly = new Reassembly();
  let dropped = 0;
  const pieces = splitFrame(frameOf(1_000_000), ORIGIN, 60_000).slice(1);
  for (let sender = 0; sender < 40; sender++) {
    for (const piece of pieces) reassembly.add(piece.fill(sender, 16, 24), () => dropped++);
    assert(reassembly.heldBytes <= MAX_PARTIAL_BYTES);
  }
  assert(dropped > 20);
  for (let sweeps = 0; sweeps < 11; sweeps++) reassembly.sweep();
  assertEquals(reassembly.heldBytes, 0);
});

test("a name is followed to its new address, and one that does not resolve is reported", async () => {
  const sim = new Simulator();
  const [a, b, c] = [await simulated(sim, UDP), await simulated(sim, UDP), await simulated(sim, UDP)];
  a.say("db:7800", "lost");
  await sim.until(() => a.drops["unresolved-name"]);
  sim.resolve("db", ["fd00::1", b.host.ip]);
  a.say("db:7800", "first");
  await sim.advance(1100);
  sim.resolve("db", [c.host.ip]);
  a.say("db:7800", "stale");
  await sim.advance(10);
  a.say("db:7800", "fresh");
  await sim.advance(10);
  assertEquals([b.texts(), c.texts()], [["first", "stale"], ["fresh"]]);
});

test("closing sends what is queued and leaves nothing behind", async () => {
  const sim = new Simulator();
  const [a, b] = [await simulated(sim, UDP), await simulated(sim, UDP)];
  a.transport.send([b.address], frameOf("goodbye"));
  await sim.run(a.transport.close());
  await sim.advance(10);
  assertEquals([b.texts(), a.host.handles], [["goodbye"], 0]);
});

for (const secret of [undefined, SECRET]) {
  test(`with IP multicast a ${secret ? "sealed" : "plain"} bundle leaves once, and control frames stay unicast`, async () => {
    const sim = new Simulator();
    const lan = multicastLan();
    const member = (cluster?: string, host = sim.host()) =>
      simulated(sim, { ...UDP, cluster, secret, ipMulticast: "239.1.1.1:7801", adapter: lan.adapterOf(host) }, host);
    const [a, b, c, other] = [await member(), await member(), await member(), await member("other")];
    a.say([b, c], "control");
    await sim.advance(10);
    a.transport.send([b.address, c.address], frameOf("bundle", a.origin, FrameKind.bundle));
    a.transport.flush();
    await sim.advance(10);
    assertEquals([a, b, c, other].map((each) => each.texts()), [[], ["control", "bundle"], ["control", "bundle"], []]);
    assertEquals([lan.sent.length, a.drops, other.drops], [1, {}, {}]);
    await sim.run(a.transport.close());
    assertEquals(lan.sockets.size, 3);
  });
}

test("IP multicast does not open a member on loopback to the network", async () => {
  const sim = new Simulator();
  const lan = multicastLan();
  const options = { ...UDP, ipMulticast: "239.1.1.1:7801", bind: "127.0.0.1:7800", insecure: false };
  const host = sim.host();
  const local = await simulated(sim, { ...options, adapter: lan.adapterOf(host) }, host);
  for (const hear of lan.sockets) {
    hear(frameOf("from afar"), { host: "10.0.0.9", port: 7801 });
    hear(frameOf("from here"), { host: "127.0.0.1", port: 7801 });
  }
  await sim.advance(10);
  assertEquals(local.texts(), ["from here"]);
});
