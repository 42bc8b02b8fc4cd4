import { encodeHandshake, frameBytes, writeFrame } from "../../../src/chirp/frame.ts";
import { FrameReader } from "../../../src/chirp/frame_reader.ts";
import { HANDSHAKE, ITS_ACK, MESSAGE, NO_OP, readStream } from "../../chirp/captured.ts";
import { assert, assertEquals } from "../../support/assert.ts";
import { below, concat, type Target } from "../fuzzer.ts";

const MAX_MESSAGE_BYTES = 1024 * 1024;

/** Whatever is read encodes to the bytes that it came from, in any chunks, with memory in step with the input. */
export default (): Target => ({
  samples: [
    concat(HANDSHAKE, MESSAGE),
    concat(HANDSHAKE, NO_OP, MESSAGE, ITS_ACK, MESSAGE),
    concat(HANDSHAKE, ITS_ACK),
  ],
  run(input, random) {
    const chunks = [];
    for (let at = 0; at < input.length;) {
      chunks.push(input.subarray(at, at += 1 + below(random, 1 << below(random, 9))));
    }
    const reader = new FrameReader(MAX_MESSAGE_BYTES);
    let fedBytes = 0;
    const split = readStream(chunks, reader, (chunk) => assert(reader.heldBytes <= 4 * (fedBytes += chunk.length)));
    const whole = readStream([input], new FrameReader(MAX_MESSAGE_BYTES));
    assertEquals([split.frames.length, split.error], [whole.frames.length, whole.error]);

    let readBytes = 0;
    for (const { handshake, frames } of [split, whole]) {
      const parts = frames.map((frame) => {
        const part = new Uint8Array(frameBytes(frame));
        writeFrame(part, 0, frame, frame.serial, frame.flags);
        return part;
      });
      const again = concat(handshake ? encodeHandshake(handshake) : new Uint8Array(), ...parts);
      assert(again.every((byte, index) => byte === input[index]));
      readBytes = again.length;
    }
    return readBytes === input.length;
  },
});
