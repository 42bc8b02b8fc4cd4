import { FRAME_HEADER_BYTES, readFrame } from "../../../src/wire/frame.ts";
import { FrameDecoder, isWholeFrame } from "../../../src/wire/frame_decoder.ts";
import { assert } from "../../support/assert.ts";
import { frameOf, sameBytes } from "../../transport/station.ts";
import { below, concat, type Target } from "../fuzzer.ts";

export default (): Target => ({
  samples: [frameOf(0), frameOf("hello"), concat(frameOf(3), frameOf(300), frameOf(0), frameOf(40))],
  run(input, random) {
    const decoder = new FrameDecoder();
    const frames: Uint8Array[] = [];
    let fault;
    for (let at = 0; at < input.length;) {
      fault = decoder.push(input.subarray(at, at += 1 + below(random, input.length)), (frame) => frames.push(frame));
      assert(decoder.heldBytes <= Math.max(128 * 1024, 8 * input.length), "allocated for a mere claim");
    }
    const decoded = concat(...frames);
    assert(sameBytes(decoded, input.subarray(0, decoded.length)), "the frames are not the start of the input");
    for (const frame of frames) {
      assert(isWholeFrame(frame) && readFrame(frame).body.length === frame.length - FRAME_HEADER_BYTES);
    }
    assert(fault || decoder.heldBytes > 0 || decoded.length === input.length, "bytes vanished");
    return !fault && frames.length > 0;
  },
});
