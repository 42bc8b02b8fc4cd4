import { DelimitedReader, encodeDelimited, encodeGap, parseFrame } from "../../../src/edge/protocol.ts";
import { MusterError } from "../../../src/base/errors.ts";
import { below, concat, type Target } from "../fuzzer.ts";

const first = encodeDelimited({ lineage: "x", at: 5, marks: [["00000000000000a1", 7, 3, 2]], events: [] });
const last = encodeDelimited({ at: 9, marks: [], events: [encodeGap("why")], renew: true });

export default (): Target => ({
  samples: [first, concat(first, last)],
  async run(input, random) {
    let at = 0;
    const reader = new DelimitedReader(() =>
      Promise.resolve(at < input.length ? { value: input.subarray(at, at += below(random, input.length + 1)) } : {})
    );
    try {
      while (await reader.next(parseFrame));
      return true;
    } catch (error) {
      if (error instanceof MusterError) return false;
      throw error;
    }
  },
});
