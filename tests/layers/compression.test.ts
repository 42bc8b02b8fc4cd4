import { test } from "node:test";
import { assert, assertEquals, assertStringIncludes, assertThrows } from "@std/assert";
import { deflateRawSync, inflateRawSync } from "node:zlib";
import { msgpack } from "../../mod.ts";
import { compression } from "../../src/layers/mod.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { tap } from "../wire/tap.ts";
import { layer, say, withStacks } from "./stacks.ts";

const PROSE = "to and fro ".repeat(1000);

test("only a payload that is large and gets smaller is compressed, as standard DEFLATE", async () => {
  const sim = new Simulator();
  const seen = tap(sim);
  const [a, b] = await withStacks(sim, [compression()], [compression()]);
  const values = [new Uint8Array(1023), new Uint8Array(1024), PROSE, sim.random.bytes(5000)];
  await say(sim, a, ...values);
  assertEquals(b.got, values);
  assertEquals(seen.map(({ encoding }) => encoding), ["bytes", "layered", "layered", "bytes"]);
  assertEquals(msgpack.decode(new Uint8Array(inflateRawSync(seen[2].payload))), PROSE);
  const savedBytes = 1024 + msgpack.encode(PROSE).length - seen[1].payload.length - seen[2].payload.length;
  assertEquals(a.channel.stats().layers.compression, { compressed: 2, savedBytes, incompressible: 1, expanded: 2 });
});

test("requests and responses are compressed, also when they expand in many steps", async () => {
  const sim = new Simulator();
  const seen = tap(sim);
  const [a, b] = await withStacks(sim, [compression({ level: 1 })], [compression({ level: 9 })]);
  const input = sim.random.bytes(200_000).map((byte) => byte & 15);
  assertEquals(await sim.run(a.channel.call(b.channel.self, "echo", input)), input);
  assertEquals(seen.map(({ payload }) => payload.length < 130_000), [true, true]);
});

test("a payload over the limit is sent as it is, and refused if it comes compressed", async () => {
  const sim = new Simulator();
  const [a, b] = await withStacks(sim, [compression()], [compression({ maxExpandedBytes: 2000 })]);
  await say(sim, b, PROSE);
  await say(sim, a, PROSE, "next");
  assertEquals([a.got, b.got], [[PROSE, PROSE, "next"], [PROSE, "next"]]);
  assertStringIncludes(b.invalid[0].message, "over the limit of 2000");
});

test("a payload that misstates its size, or is damaged, fails alone", async () => {
  const packed = new Uint8Array(deflateRawSync(new Uint8Array(8_000_000)));
  const faults = [[packed, 100], [packed, 9_000_000], [packed, "big"], [packed.slice(0, 50), 8_000_000]] as const;
  let sent = 0;
  const faulty = layer("compression", {
    down(message) {
      if (sent < faults.length) [message.payload, message.header] = faults[sent++];
    },
  });
  const sim = new Simulator();
  const [a, b] = await withStacks(sim, [faulty], [compression()]);
  await say(sim, a, ...faults.map(() => 0), "next");
  assertEquals(b.got, ["next"]);
  assertEquals(b.invalid.map(({ code }) => code), faults.map(() => "layer-failed"));
  assert(b.invalid[0].message.includes("does not expand to the 100 bytes"));
});

test("compression checks its options, and shows them", () => {
  assertThrows(() => compression({ level: 10 }), RangeError, "level");
  assertThrows(() => compression({ threshold: 1 } as never), TypeError, "thresholdBytes");
  assertEquals(compression({ level: 1 }).settings, { thresholdBytes: 1024, maxExpandedBytes: 16 << 20, level: 1 });
});
