/** Sealing with a cipher that works in the background, as Deno's does for long frames. */
import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { ciphers } from "../../adapters/ciphers.ts";
import type { BulkCiphers } from "../../src/base/adapter.ts";
import type { Packet } from "../../src/testing/network.ts";
import { Simulator } from "../../src/testing/simulator.ts";
import { MAX_WAITING_BYTES } from "../../src/transport/in_order.ts";
import { FRAME_HEADER_BYTES } from "../../src/wire/frame.ts";
import { frameOf, inject, sameBytes, SECRET, simulated, type Station } from "./station.ts";

const LONG = 1000;
const MIB = 1024 * 1024;

/** Two members that have shaken hands, whose background work takes `delayMs()`. */
async function pair(transport: "tcp" | "udp", delayMs: (sim: Simulator) => number) {
  const sim = new Simulator();
  const jobs = { seal: 0, open: 0 };
  function member() {
    const host = sim.host();
    const later = <T>(result: T) =>
      new Promise<T>((resolve) => host.adapter.clock.after(delayMs(sim), () => resolve(result)));
    const bulk: BulkCiphers = {
      fromBytes: LONG,
      seal: (...args) => (jobs.seal++, later(ciphers.seal(...args))),
      open: (...args) => (jobs.open++, later(ciphers.open(...args))),
    };
    const adapter = { ...host.adapter, ciphers: { ...ciphers, bulk } };
    return simulated(sim, { transport, secret: SECRET, adapter }, host);
  }
  const [a, b] = [await member(), await member()];
  a.say(b, "hello");
  await sim.until(() => b.frames.length === 1);
  b.frames.length = 0;
  return { sim, a, b, jobs };
}

const sizesAt = ({ frames }: Station) => frames.map(({ length }) => length - FRAME_HEADER_BYTES);

test("frames keep their order, though the work on them ends in any order", async () => {
  const { sim, a, b, jobs } = await pair("tcp", ({ random }) => random.integer(0, 20));
  const sizes = Array.from({ length: 200 }, (_, i) => i % 3 === 0 ? i : LONG + i);
  for (const size of sizes) {
    a.say(b, size);
    await sim.advance(1);
  }
  await sim.advance(100);
  assertEquals([sizesAt(b), jobs, b.drops], [sizes, { seal: 133, open: 133 }, {}]);
  assert(b.frames.every((frame, i) => sameBytes(frame, frameOf(sizes[i], a.origin))));
});

test("a frame that is altered or replayed is refused after it was opened in the background", async () => {
  const { sim, a, b, jobs } = await pair("udp", () => 5);
  const capture: Packet[] = [];
  const stop = sim.filter((packet) => (capture.push(packet), "drop"));
  a.say(b, LONG);
  await sim.until(() => capture.length === 1);
  stop();
  const [{ bytes }] = capture;
  const altered = bytes.slice();
  altered[500] ^= 1;
  for (const each of [altered, bytes, bytes]) await sim.run(inject(a.host.adapter, "udp", b.address, each));
  await sim.advance(20);
  assertEquals([sizesAt(b), jobs.open, b.drops], [[LONG], 3, { unauthenticated: 1, replayed: 1 }]);
});

test("work that never ends holds a bounded backlog, and a close does not wait for it", async () => {
  const { sim, a, b } = await pair("tcp", () => 1e9);
  for (let i = 0; i < 11; i++) {
    a.say(b, MIB - 100 + i);
    await sim.advance(10);
    assert(a.transport.queuedBytes() <= MAX_WAITING_BYTES);
  }
  await sim.run(a.transport.close(), { limit: 1000 });
  // The receiver has done the same, and holds the last few.
  const arrived = sizesAt(b);
  assertEquals(arrived, Array.from({ length: Math.max(arrived.length, 8) }, (_, i) => MIB - 100 + i));
});

test("a peer's last frames come before the news that its port is closed", async () => {
  const { sim, a, b } = await pair("tcp", () => 200);
  b.hooks.broken = (address) => b.say(address, "probe");
  a.say(b, LONG, "goodbye");
  await sim.run(a.transport.close());
  b.say(a, "probe");
  await sim.until(() => b.broken.length + b.refused.length > 0);
  assertEquals(sizesAt(b), [LONG, "goodbye".length]);
});

test("nothing goes up after a close", async () => {
  const { sim, a, b, jobs } = await pair("tcp", () => 50);
  a.say(b, LONG, "behind it");
  await sim.until(() => jobs.open === 1);
  await sim.run(b.transport.close());
  await sim.advance(100);
  assertEquals(b.frames, []);
});
