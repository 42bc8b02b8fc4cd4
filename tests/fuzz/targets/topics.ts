/** What a peer says of its topics, in its note and in signals. Whatever that is, nothing of it outlasts the peer. */
import { msgpack } from "../../../src/codec/msgpack.ts";
import { decodeControl, promisesTopics } from "../../../src/features/topics/control.ts";
import { assert, assertEquals } from "../../support/assert.ts";
import { topicsAlone } from "../../topics/stand_in.ts";
import type { Target } from "../fuzzer.ts";
import { accepts } from "../wire_samples.ts";

const SAMPLES = [
  { type: "add", scope: "", topics: ["room/1", "room/*", "*", "__proto__"] },
  { type: "add", scope: "/s", topics: ["room/1"] },
  { type: "remove", scope: "", topics: ["room/1", "*", "never"] },
  { type: "sync", serial: 1 },
  { type: "synced", serial: 1 },
  { topics: true },
].map((sample) => msgpack.encode(sample));

export default (): Target => ({
  samples: SAMPLES,
  run(input, random) {
    const { topics, peer, hear, peerLeaves } = topicsAlone(input);
    const expected = new Set<string>();
    let understood = false;
    for (const payload of [random.pick(SAMPLES), input, random.pick(SAMPLES), input]) {
      accepts(["invalid-data", "too-large"], () => {
        hear(payload);
        const control = decodeControl(payload);
        if (payload === input) understood = control !== undefined;
        if (!control || !("topics" in control)) return;
        for (const topic of control.topics) {
          expected[control.type === "add" ? "add" : "delete"](JSON.stringify([control.scope, topic]));
          if (control.type === "add") assert(topics.wants(peer, control.scope, topic.replace("*", "x")));
        }
      });
      assertEquals(topics.stats().known, expected.size);
    }
    peerLeaves();
    assertEquals([topics.stats().known, topics.audience("", "room/1"), topics.certain], [0, [], true]);
    return understood || promisesTopics(input);
  },
});
