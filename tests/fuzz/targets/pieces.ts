import { MAX_PARTIAL_BYTES, Reassembly, splitFrame } from "../../../src/transport/pieces.ts";
import { assert } from "../../support/assert.ts";
import { frameOf, ORIGIN, sameBytes } from "../../transport/station.ts";
import { below, type Target } from "../fuzzer.ts";

export default (): Target => {
  const wholes = [frameOf(200), frameOf(700)];
  const samples = wholes.flatMap((frame) => splitFrame(frame, ORIGIN, 200));
  const reassembly = new Reassembly();
  return {
    samples,
    run(input, random) {
      let accepted = true;
      // A valid piece follows each mutant, so that frames complete with mutants inside them.
      for (const piece of [input, samples[below(random, samples.length)]]) {
        const frame = reassembly.add(piece, (reason) => accepted &&= piece !== input || reason === "reassembly-full");
        assert(!frame || wholes.some((whole) => sameBytes(whole, frame)), "assembled a frame that was not sent");
      }
      if (random.next() < 0.001) reassembly.sweep();
      assert(reassembly.heldBytes >= 0 && reassembly.heldBytes <= MAX_PARTIAL_BYTES);
      return accepted;
    },
  };
};
