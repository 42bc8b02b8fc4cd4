/** What a faulty holder of the secret can do: seal a greeting that holds anything. */
import { decodeGreeting, encodeGreeting } from "../../../src/transport/greeting.ts";
import { FrameKind } from "../../../src/wire/frame.ts";
import { assert } from "../../support/assert.ts";
import { sealedPair } from "../../transport/sealed_pair.ts";
import type { Target } from "../fuzzer.ts";

export default (): Target => {
  const { alice, bob } = sealedPair();
  const challenge = { ticket: 1, ageMs: 0 };
  return {
    samples: [1, 2, 3].map((step) =>
      encodeGreeting({ step, addressee: bob.origin.sender, challenge, echo: challenge, address: alice.address })
    ),
    run(input) {
      const frame = alice.keyring.sealWithKey(FrameKind.greeting, input);
      bob.level.frame(frame, { host: "10.0.0.1", port: 7800 });
      const answers = bob.outbox.splice(0);
      assert(answers.length <= 1 && answers.every((answer) => answer.frame.length <= frame.length), "a larger answer");
      assert(bob.received.length === 0, "a greeting was passed up");
      return decodeGreeting(input) !== undefined;
    },
  };
};
