import { encodeBatch, MessageDecoder } from "../../../src/wire/mod.ts";
import { assertEquals } from "../../support/assert.ts";
import { below, type Target } from "../fuzzer.ts";
import { accepts, SAMPLE_MESSAGES } from "../wire_samples.ts";

/** What the decoder makes of `input` in chunks of this size. */
function read(input: Uint8Array, chunkBytes: number) {
  const decoder = new MessageDecoder();
  const lines: string[] = [];
  const sound = accepts(["protocol"], () => {
    for (let at = 0; at < input.length; at += chunkBytes) {
      decoder.push(input.subarray(at, at + chunkBytes), (message) => lines.push(String(message)));
    }
  });
  return { sound, lines };
}

export default (): Target => ({
  samples: SAMPLE_MESSAGES.map((_, i) => encodeBatch(SAMPLE_MESSAGES.slice(i))),
  run(input, random) {
    const whole = read(input, Infinity);
    assertEquals(read(input, 1 + below(random, input.length)), whole);
    return whole.sound && whole.lines.length > 0;
  },
});
