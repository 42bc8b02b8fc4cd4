import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { Simulator } from "../../src/testing/simulator.ts";
import { MAX_STRANGERS } from "../../src/transport/tcp_inbound.ts";
import { LINK_BUFFER_BYTES } from "../../src/transport/tcp_link.ts";
import { frameOf, simulated } from "./station.ts";

async function pair() {
  const sim = new Simulator();
  const [a, b] = [await simulated(sim), await simulated(sim)];
  return { sim, a, b };
}

test("members that dial each other at once lose nothing", async () => {
  const { sim, a, b } = await pair();
  a.say(b, "1", "2");
  b.say(a, "3", "4");
  await sim.advance(20_000);
  assertEquals([b.texts(), a.texts(), a.broken, b.broken], [["1", "2"], ["3", "4"], [], []]);
});

test("small frames share a write, and a bundle is written as it is", async () => {
  const sim = new Simulator();
  const host = sim.host();
  const writes: Uint8Array[] = [];
  const dial: typeof host.adapter.dial = async (to, options) => {
    const connection = await host.adapter.dial(to, options);
    const write = connection.write.bind(connection);
    return Object.assign(connection, { write: (bytes: Uint8Array) => (writes.push(bytes), write(bytes)) });
  };
  const [a, b] = [await simulated(sim, { adapter: { ...host.adapter, dial } }, host), await simulated(sim)];
  const bundle = frameOf(65_536 + 200);
  assert(bundle.length <= a.transport.frameBytes);
  for (const frame of [frameOf(1), frameOf(2), bundle]) a.transport.send([b.address], frame);
  a.transport.flush();
  await sim.until(() => b.frames.length === 3);
  assertEquals([writes.length, writes[1] === bundle], [2, true]);
});

test("a reset connection is reported, and the next frame dials again", async () => {
  const { sim, a, b } = await pair();
  a.say(b, "before");
  await sim.until(() => b.frames.length === 1);
  a.hooks.broken = (address) => a.say(address, "probe");
  sim.reset(a.host);
  await sim.until(() => b.frames.length === 2, { limit: 10 });
  assertEquals([a.broken, a.refused], [[b.address], []]);
});

test("a killed peer is refused within milliseconds, though it accepts twice as it dies", async () => {
  const sim = new Simulator();
  const [a, dying] = [await simulated(sim), sim.host()];
  let accepted = 0;
  const listener = await sim.run(dying.adapter.listen({ host: dying.ip, port: 7800 }, (connection) => {
    connection.start({ data() {}, close() {} });
    connection.destroy();
    if (++accepted === 3) listener.close();
  }));
  a.hooks.broken = (address) => a.say(address, "probe");
  a.say(`${dying.ip}:7800`, "hello");
  await sim.until(() => a.refused.length > 0, { limit: 20 });
  assertEquals(a.warnings, []);
});

test("a port that closes every connection is not redialled in a hot loop", async () => {
  const sim = new Simulator();
  const [a, rude] = [await simulated(sim), sim.host()];
  await sim.run(rude.adapter.listen({ host: rude.ip, port: 7800 }, (connection) => {
    connection.start({ data() {}, close() {} });
    connection.destroy();
  }));
  a.hooks.broken = (address) => a.say(address, "probe");
  a.say(`${rude.ip}:7800`, "hello");
  await sim.advance(10_000);
  assert(a.broken.length > 10 && a.broken.length < 40, `${a.broken.length} connections`);
  assert(a.drops.rejected > 0);
});

test("a server that answers with anything but receipts is not taken for a member", async () => {
  const sim = new Simulator();
  const [a, web] = [await simulated(sim), sim.host()];
  await sim.run(web.adapter.listen({ host: web.ip, port: 7800 }, (connection) => {
    connection.start({ data: () => connection.write(new TextEncoder().encode("HTTP/1.1 400\r\n")), close() {} });
  }));
  a.say(`${web.ip}:7800`, "hello");
  await sim.until(() => a.broken.length === 1, { limit: 100 });
  assertEquals(a.drops, { malformed: 1 });
});

test("a name whose host vanished is followed to its new address", async () => {
  const { sim, a, b } = await pair();
  sim.resolve("db", [b.host.ip]);
  a.say("db:7800", "old");
  await sim.until(() => b.frames.length === 1);
  sim.powerOff(b.host);
  const c = await simulated(sim);
  sim.resolve("db", [c.host.ip]);
  for (let second = 0; second < 10; second++) {
    a.say("db:7800", "new");
    await sim.advance(1000);
  }
  assertEquals([c.texts()[0], a.drops["link-stalled"]], ["new", 1]);
});

test("a peer that does not read costs a bounded buffer", async () => {
  const { sim, a, b } = await pair();
  a.say(b, "hello");
  await sim.until(() => b.frames.length === 1);
  sim.stall(b.host);
  const frame = frameOf(1024 * 1024);
  for (let i = 0; i < 40; i++) {
    a.transport.send([b.address], frame);
    a.transport.flush();
  }
  assert(a.transport.queuedBytes() <= LINK_BUFFER_BYTES && a.drops["link-full"] >= 20);
  await sim.until(() => a.transport.queuedBytes() === 0, { limit: 10_000 });
});

test("a busy link stays open, and an idle one goes with all that it held", async () => {
  const { sim, a, b } = await pair();
  await sim.advance(1);
  const before = [a.host.handles, b.host.handles];
  for (let i = 0; i < 100; i++) {
    a.say(b, "beat");
    await sim.advance(900);
  }
  await sim.advance(32_000);
  assertEquals([b.frames.length, a.broken, [a.host.handles, b.host.handles]], [100, [], before]);
});

test("silent connections are limited in number and time, and do not keep a member out", async () => {
  const { sim, a, b } = await pair();
  const outsider = sim.host();
  let open = 0;
  for (let i = 0; i < MAX_STRANGERS + 20; i++) {
    const connection = await sim.run(outsider.adapter.dial({ host: b.host.ip, port: 7800 }));
    open++;
    connection.start({ data() {}, close: () => open-- });
  }
  await sim.advance(10);
  assertEquals(open, MAX_STRANGERS);
  a.say(b, "hello");
  await sim.until(() => open === 0, { limit: 7000 });
  assertEquals([b.texts(), a.broken, b.drops["too-many-connections"]], [["hello"], [], 21]);
});

test("closing gets the last frame out, also through a dial, and leaves nothing behind", async () => {
  const { sim, a, b } = await pair();
  const vanished = sim.host();
  sim.powerOff(vanished);
  a.transport.send([b.address, `${vanished.ip}:7800`], frameOf("goodbye"));
  await sim.run(a.transport.close(), { limit: 200 });
  await sim.advance(1);
  assertEquals([b.texts(), a.host.handles, a.broken, a.refused], [["goodbye"], 0, [], []]);
});
