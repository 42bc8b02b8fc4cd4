import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { msgpack } from "../../mod.ts";
import { concatBytes } from "../../src/base/bytes.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { decodeBundle, Mode } from "../../src/wire/bundle.ts";
import { allocateFrame, FRAME_HEADER_BYTES, FrameKind, readFrame } from "../../src/wire/frame.ts";
import { FrameDecoder } from "../../src/wire/frame_decoder.ts";
import type { Extras, MessageKind } from "../../src/wire/message.ts";
import { ParcelReader, ParcelWriter } from "../../src/wire/parcel.ts";
import { form, isIdle, together } from "../channel/group.ts";

const LATER = Uint8Array.of(1, 2, 3);

/** Adds fields to a header whose length stands in the byte at `lengthAt`. */
function widened(bytes: Uint8Array, lengthAt: number): Uint8Array {
  const wider = concatBytes([bytes.subarray(0, bytes[lengthAt]), LATER, bytes.subarray(bytes[lengthAt])]);
  wider[lengthAt] += LATER.length;
  return wider;
}

function newerParcel(parcel: Uint8Array): Uint8Array {
  const reader = new ParcelReader(parcel);
  const writer = new ParcelWriter();
  writer.begin(reader.scope, reader.lane);
  while (reader.next()) {
    const extras = msgpack.encode({ ...reader.extras && msgpack.decode(reader.extras) as Extras, later: true });
    if (reader.scope === "") writer.append({ ...reader, kind: 7 as MessageKind });
    writer.append({ ...reader, extras });
  }
  writer.cost = reader.cost;
  return widened(writer.finish(), 1);
}

/** A frame as a later release might write it, with something new in every place that allows it. */
function newer(frame: Uint8Array): Uint8Array[] {
  const { kind, body, ...origin } = readFrame(frame);
  const framed = (kind: number, body: Uint8Array) => {
    const frame = allocateFrame(kind, origin, body.length);
    frame.set(body, FRAME_HEADER_BYTES);
    return frame;
  };
  if (kind === FrameKind.control) {
    const control = { ...msgpack.decode(body) as object, later: LATER };
    return [framed(9, LATER), ...[{ ...control, type: "later" }, control].map((c) => framed(kind, msgpack.encode(c)))];
  }
  const bundle = kind === FrameKind.bundle && decodeBundle(frame);
  if (!bundle || bundle.mode === Mode.order) return [frame];
  return [framed(kind, concatBytes([widened(body.subarray(0, body[0]), 0), newerParcel(bundle.content)]))];
}

test("a group works when every frame holds what a later release might add", async () => {
  const sim = new Simulator();
  let rewritten = 0;
  sim.filter(({ bytes }) => {
    const frames: Uint8Array[] = [];
    new FrameDecoder().push(bytes, (frame) => rewritten = frames.push(...newer(frame)));
    return { bytes: concatBytes(frames) };
  });
  const [a, b, c] = await form(sim, "abc", { transport: "udp" });
  const got: unknown[] = [];
  b.on("said", ({ data, headers }) => got.push([data, headers]));
  b.watch("invalid", (error) => got.push(error));
  b.handle("double", (n) => 2 * Number(n));
  await sim.run(a.send("said", 1, { delivery: "total", ack: "handled", headers: { k: "v" } }));
  assertEquals(await sim.run(a.call(b.self, "double", 2)), 4);
  await sim.run(c.close());
  await together(sim, a, b);
  await sim.until(() => isIdle(a) && isIdle(b));
  assertEquals(got, [[1, { k: "v" }]]);
  assert(rewritten > 0);
});
