/** What an outsider can do: change the greetings and sealed frames that it has captured. */
import { FrameKind, writeUint } from "../../../src/wire/frame.ts";
import { assert } from "../../support/assert.ts";
import { sealedPair } from "../../transport/sealed_pair.ts";
import { frameOf, sameBytes } from "../../transport/station.ts";
import type { Target } from "../fuzzer.ts";

export default (): Target => {
  const { alice, bob, stranger, pump } = sealedPair();
  alice.level.send([bob.address], frameOf("first"));
  const handshake = pump();
  alice.level.send([bob.address], frameOf(200));
  stranger.level.send([bob.address], frameOf("unanswered"));
  const samples = [...handshake, ...alice.outbox.splice(0), ...stranger.outbox.splice(0)]
    .filter(({ to }) => to.includes(bob.address)).map(({ frame }) => frame);
  assert(bob.received.length === 1 && samples.some((frame) => frame[3] === FrameKind.greeting));

  return {
    samples,
    run(input) {
      if (input.length < 24) return false;
      // The levels below would refuse a wrong length, and sealing would never see the frame.
      writeUint(input, 4, 4, input.length);
      const genuine = samples.some((sample) => sameBytes(sample, input));
      const proved = bob.level.frame(input, { host: "10.0.0.9", port: 1 }) === "member";
      const answers = bob.outbox.splice(0);
      assert(genuine || (!proved && answers.length === 0), "an altered frame had an effect");
      assert(answers.length <= 1 && answers.every(({ frame }) => frame.length <= input.length), "a larger answer");
      assert(bob.received.length <= 2, "a frame was passed up twice");
      return genuine;
    },
  };
};
