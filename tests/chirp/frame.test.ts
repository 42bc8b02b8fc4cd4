import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { compareSerials } from "../../entries/chirp.ts";
import { concatBytes } from "../../src/base/bytes.ts";
import { encodeHandshake, frameBytes, writeFrame } from "../../src/chirp/frame.ts";
import { FrameReader } from "../../src/chirp/frame_reader.ts";
import { FRAMES, GREETING, HANDSHAKE, hex, ITS_ACK, MESSAGE, NO_OP, readStream } from "./captured.ts";

const STREAM = concatBytes([HANDSHAKE, MESSAGE, ITS_ACK, NO_OP]);
const prefix = (tail: string) => hex("00".repeat(20) + tail);

test("we write the bytes that libchirp wrote", () => {
  assertEquals(encodeHandshake(GREETING), HANDSHAKE);
  const written = FRAMES.map((frame) => {
    const target = new Uint8Array(3 + frameBytes(frame));
    writeFrame(target, 3, frame, frame.serial, frame.flags);
    return target.subarray(3);
  });
  assertEquals(written, [MESSAGE, ITS_ACK, NO_OP]);
});

test("libchirp's bytes read the same, split at any one or two positions or into single bytes", () => {
  const expected = { handshake: GREETING, frames: FRAMES };
  for (let first = 0; first <= STREAM.length; first++) {
    for (let second = first; second <= STREAM.length; second++) {
      const chunks = [STREAM.subarray(0, first), STREAM.subarray(first, second), STREAM.subarray(second)];
      assertEquals(readStream(chunks), expected, `split at ${first} and ${second}`);
    }
  }
  assertEquals(readStream([...STREAM].map((byte) => Uint8Array.of(byte))), expected);
});

test("an ack or a no-op that has a body or wants an ack is a protocol error", () => {
  for (
    const tail of ["00000001 0000 02", "00000000 0001 02", "00000001 0000 04", "00000000 0000 03", "00000000 0000 05"]
  ) {
    assertEquals(readStream([HANDSHAKE, prefix(tail)]).error, "protocol", tail);
  }
});

test("the limit is on header and data together, and their sum does not wrap", () => {
  assertEquals(readStream([HANDSHAKE, prefix("000003e7 0001 00")]).error, undefined);
  for (const tail of ["000003e8 0001 00", "ffffffff 0001 00", "ffffffff ffff 00", "80000000 0000 00"]) {
    assertEquals(readStream([HANDSHAKE, prefix(tail)]).error, "too-large", tail);
  }
});

test("an announced length allocates nothing", () => {
  const reader = new FrameReader(100 * 1024 * 1024);
  assertEquals(readStream([HANDSHAKE, prefix("06000000 0000 00"), new Uint8Array(10)], reader).error, undefined);
  assert(reader.heldBytes < 200);
});

test("serials compare across the wrap", () => {
  const pairs = [[1, 2], [0xffffffff, 0], [0xfffffff0, 5], [0x7fffffff, 0x80000000]];
  for (const [before, after] of pairs) assert(compareSerials(before, after) < 0 && compareSerials(after, before) > 0);
  assertEquals(compareSerials(0xffffffff, 0xffffffff), 0);
});
