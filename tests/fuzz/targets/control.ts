import { Simulator } from "../../../src/testing/mod.ts";
import { decodeControl, encodeControl } from "../../../src/wire/control.ts";
import { FrameKind, readFrame } from "../../../src/wire/frame.ts";
import { FrameDecoder } from "../../../src/wire/frame_decoder.ts";
import { assert } from "../../support/assert.ts";
import { ORIGIN } from "../../transport/station.ts";
import type { Target } from "../fuzzer.ts";

/** The samples are the last control message of each type in the life of a small group. */
export default async (): Promise<Target> => {
  const sim = new Simulator();
  const samples = new Map<string, Uint8Array>();
  sim.filter(({ bytes }) => {
    new FrameDecoder().push(bytes.slice(), (frame) => {
      const { kind, body } = readFrame(frame);
      if (kind === FrameKind.control) samples.set(decodeControl(body)!.type, body);
    });
  });
  const channels = [sim.channel({ transport: "udp" }), sim.channel({ transport: "udp" })];
  for (const channel of channels) await sim.run(channel.connect("test"));
  for (const channel of channels) await sim.run(channel.close());
  return {
    samples: [...samples.values()],
    run(input) {
      const control = decodeControl(input);
      if (!control) return false;
      assert(decodeControl(readFrame(encodeControl(ORIGIN, control, control)).body), "it cannot be passed on");
      return true;
    },
  };
};
