import { Lane } from "../../../src/wire/message.ts";
import { ParcelReader, ParcelWriter } from "../../../src/wire/parcel.ts";
import { recordOf } from "../../../src/wire/wire_message.ts";
import { assert } from "../../support/assert.ts";
import { concat, type Target } from "../fuzzer.ts";
import { accepts, SAMPLE_MESSAGES } from "../wire_samples.ts";

const MARGIN = new Uint8Array(64);

export default (): Target => ({
  samples: SAMPLE_MESSAGES.map(({ scope }, i) => {
    const writer = new ParcelWriter();
    writer.begin(scope, Lane.messages);
    for (const message of SAMPLE_MESSAGES.slice(i)) writer.append(recordOf(message));
    return writer.finish();
  }),
  run: (input) =>
    accepts(["protocol"], () => {
      // A parcel is a view on a larger buffer, where reading past its end would throw nothing.
      const parcel = concat(MARGIN, input, MARGIN).subarray(MARGIN.length, -MARGIN.length);
      let end = MARGIN.length;
      for (const reader = new ParcelReader(parcel); reader.next();) {
        assert(reader.payload.byteOffset > end, "a record took no bytes");
        end = reader.payload.byteOffset + reader.payload.length;
        assert(end <= MARGIN.length + input.length, "a payload lies outside its parcel");
      }
    }),
});
