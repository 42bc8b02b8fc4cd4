import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import fc from "fast-check";
import { MAX_FRAME_BYTES, writeUint } from "../../src/wire/frame.ts";
import { FrameDecoder } from "../../src/wire/frame_decoder.ts";
import { concat } from "../fuzz/fuzzer.ts";
import { frameOf, sameBytes } from "./station.ts";

function decode(stream: Uint8Array, sizes: readonly number[], borrowed = false) {
  const decoder = new FrameDecoder();
  const frames: Uint8Array[] = [];
  let fault;
  for (let at = 0, i = 0; at < stream.length; i++) {
    const chunk = stream.subarray(at, at += sizes[i % sizes.length]);
    fault = decoder.push(chunk, (frame) => frames.push(frame), borrowed);
    if (borrowed) chunk.fill(0xff);
  }
  return { frames, fault, heldBytes: decoder.heldBytes };
}

const chunkSizes = fc.array(fc.oneof(fc.integer({ min: 1, max: 30 }), fc.integer({ min: 1, max: 90_000 })), {
  minLength: 1,
});

test("any split of a stream gives the same frames, also when each chunk is overwritten after its turn", () => {
  const body = fc.oneof({ weight: 9, arbitrary: fc.nat(200) }, { weight: 1, arbitrary: fc.nat(300_000) });
  fc.assert(fc.property(fc.array(body, { maxLength: 6 }), chunkSizes, fc.boolean(), (bodies, sizes, borrowed) => {
    const sent = bodies.map((bytes) => frameOf(bytes));
    const { frames, fault, heldBytes } = decode(concat(...sent), sizes, borrowed);
    assertEquals([frames.length, fault, heldBytes], [sent.length, undefined, 0]);
    assert(frames.every((frame, i) => sameBytes(frame, sent[i])));
  }));
});

test("any split of a stream that goes bad gives the frames before the fault, and none after", () => {
  fc.assert(fc.property(fc.constantFrom(0, 1, 2, 4), chunkSizes, (at, sizes) => {
    const bad = frameOf(10);
    bad[at] = 0x7f;
    const { frames, fault } = decode(concat(frameOf(5), bad, frameOf(5)), sizes);
    assertEquals(frames, [frameOf(5)]);
    assertEquals(fault, at === 2 ? "incompatible-version" : at === 4 ? "oversized" : "malformed");
  }));
});

test("a length shorter than the header is malformed", () => {
  const frame = frameOf(0);
  writeUint(frame, 4, 4, 0);
  assertEquals(decode(frame, [100]).fault, "malformed");
});

test("a frame that lies whole in a chunk is not copied", () => {
  const stream = concat(frameOf(5), frameOf(70_000));
  assertEquals(decode(stream, [stream.length]).frames.map((frame) => frame.buffer === stream.buffer), [true, true]);
});

test("a large claimed length is not allocated until the bytes back it", () => {
  const start = frameOf(1000);
  writeUint(start, 4, 4, MAX_FRAME_BYTES);
  assertEquals(decode(start, [100]).heldBytes, start.length);
});
