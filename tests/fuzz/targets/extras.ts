import { msgpack } from "../../../src/codec/msgpack.ts";
import { decodeExtras, encodeExtras } from "../../../src/wire/extras.ts";
import { recordOf } from "../../../src/wire/wire_message.ts";
import { assert, assertEquals } from "../../support/assert.ts";
import type { Target } from "../fuzzer.ts";
import { accepts, SAMPLE_MESSAGES } from "../wire_samples.ts";

export default (): Target => ({
  samples: SAMPLE_MESSAGES.flatMap((message) => recordOf(message).extras ?? []),
  run: (input) =>
    accepts(["invalid-data", "too-large"], () => {
      const extras = decodeExtras(input);
      assert(!("notes" in extras), "a peer set the notes");
      assert(Object.values(extras.headers ?? {}).every((value) => typeof value === "string"));
      assertEquals(extras.topic, (msgpack.decode(input) as typeof extras).topic);
      const again = encodeExtras(extras);
      if (again) assertEquals(encodeExtras(decodeExtras(again)), again);
    }),
});
