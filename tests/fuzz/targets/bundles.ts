import { decodeBundle, encodeBundle } from "../../../src/wire/bundle.ts";
import { encodeBatch } from "../../../src/wire/mod.ts";
import { assertEquals } from "../../support/assert.ts";
import { ORIGIN } from "../../transport/station.ts";
import type { Target } from "../fuzzer.ts";
import { SAMPLE_MESSAGES } from "../wire_samples.ts";

export default (): Target => ({
  samples: SAMPLE_MESSAGES.map((message) => encodeBatch([message])),
  run(input) {
    const bundle = decodeBundle(input);
    if (!bundle) return false;
    const again = decodeBundle(encodeBundle(ORIGIN, bundle, bundle.content).frame);
    assertEquals({ ...again, frame: input }, bundle);
    return true;
  },
});
