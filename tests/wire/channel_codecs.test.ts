import { test } from "node:test";
import { assertEquals, assertStringIncludes, assertThrows } from "@std/assert";
import { z } from "zod";
import { root, sensors } from "../../examples/protobuf/sensors.ts";
import { type Codec, json, type MessageError, msgpack, raw } from "../../mod.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { failure, form, join, together } from "../channel/group.ts";
import { tap } from "./tap.ts";
import { utf8 } from "./values.ts";

const decimal: Codec<number> = {
  name: "decimal",
  encode(value) {
    if (value < 0) throw new Error("no sign");
    return utf8(`#${value}`);
  },
  decode(bytes) {
    if (bytes[0] !== 0x23) throw new Error("no hash");
    return Number(new TextDecoder().decode(bytes.subarray(1)));
  },
};

test("each message type travels in its own codec, and in MessagePack by default", async () => {
  const sim = new Simulator();
  const seen = tap(sim);
  const point = z.object({ x: z.number() });
  const messages = {
    plain: point,
    text: { schema: point, codec: json },
    blob: { schema: z.instanceof(Uint8Array), codec: raw },
    own: { schema: z.number(), codec: decimal },
  };
  const [a, b] = await form(sim, "ab", { messages });
  const sent = { plain: { x: 1 }, text: { x: 2 }, blob: Uint8Array.of(3), own: 4 };
  const got: Record<string, unknown> = {};
  for (const type of ["plain", "text", "blob", "own"] as const) {
    b.on(type, ({ data }) => got[type] = data);
    await sim.run(a.send(type, sent[type]));
  }
  await sim.until(() => "own" in got);
  assertEquals(got, sent);
  assertEquals(seen.map(({ encoding, payload }) => [encoding, payload]), [
    ["msgpack", msgpack.encode({ x: 1 })],
    ["custom", utf8(`{"x":2}`)],
    ["bytes", Uint8Array.of(3)],
    ["custom", utf8("#4")],
  ]);
});

test("a method's codec serves both directions, unless one names its own", async () => {
  const sim = new Simulator();
  const seen = tap(sim);
  const methods = {
    both: { input: z.number(), output: z.number(), codec: json },
    mixed: { input: z.number(), output: { schema: z.number(), codec: decimal }, codec: json },
  };
  const [a, b] = await form(sim, "ab", { methods });
  for (const method of ["both", "mixed"] as const) {
    b.handle(method, (n) => n + 1);
    assertEquals(await sim.run(a.call(b.self, method, 1)), 2);
  }
  assertEquals(seen.map(({ payload }) => new TextDecoder().decode(payload)), ["1", "2", "1", "#2"]);
});

test("a codec that throws fails that message or call alone, and is named", async () => {
  const sim = new Simulator();
  const number = { schema: z.number(), codec: decimal };
  const [a, b] = await form(sim, "ab", {
    messages: { n: number },
    methods: { negate: { input: number, output: number } },
  });
  b.handle("negate", (n) => 0 - n);
  const unsent = await failure(sim, a.send("n", -1), "invalid-data");
  assertStringIncludes(unsent.message, `The codec "decimal" could not encode`);
  const unanswered = await failure(sim, a.call(b.self, "negate", 1), "invalid-data");
  assertEquals([unsent.delivered, unanswered.delivered], ["no", "yes"]);
  assertEquals(await sim.run(a.call(b.self, "negate", 0)), 0);
});

test("a member with another codec, or none, reports the message and takes the next", async () => {
  const sim = new Simulator();
  const withCodec = (codec: Codec) => sim.channel({ messages: { n: { schema: z.number(), codec }, next: z.null() } });
  const [a, ...others] = [withCodec(json), withCodec(decimal), withCodec(msgpack)];
  await join(sim, a, ...others);
  await together(sim, a, ...others);
  const errors: MessageError[] = [];
  others.forEach((other, i) => other.watch("invalid", (error) => errors[i] = error));
  await sim.run(a.send("n", 1));
  const results = await sim.run(a.send("next", null, { ack: "received" }));
  assertEquals(results.map(({ status }) => status), ["ok", "ok", "ok"]);
  assertStringIncludes(errors[0].message, `The codec "decimal" could not decode`);
  assertStringIncludes(errors[1].message, "give it the same one here");
});

test("something that is no codec is refused with the options", () => {
  const messages = { n: { schema: z.number(), codec: {} as Codec } };
  assertThrows(() => new Simulator().channel({ messages }), TypeError, "messages.n");
});

test("the protobuf example puts plain protobuf on the wire, and schemas still apply", async () => {
  const sim = new Simulator();
  const seen = tap(sim);
  const [a, b] = await form(sim, "ab", sensors);
  const reading = { sensor: "attic", celsius: 21.5 };
  const got: unknown[] = [];
  b.on("reading", ({ data }) => got.push(data));
  b.handle("latest", ({ sensor }) => ({ sensor, celsius: 0 }));
  await sim.run(a.send("reading", reading, { ack: "handled" }));
  assertEquals(got, [reading]);
  assertEquals(seen[0].payload, Uint8Array.of(0x0a, 5, ...utf8("attic"), 0x11, 0, 0, 0, 0, 0, 0x80, 0x35, 0x40));
  assertEquals(await sim.run(a.call(b.self, "latest", { sensor: "shed" })), { sensor: "shed", celsius: 0 });
  const request = seen.find(({ kind }) => kind === "request")!;
  assertEquals(root.lookupType("Query").decode(request.payload).toJSON(), { sensor: "shed" });
  await failure(sim, a.send("reading", { sensor: "", celsius: 1 }), "invalid-data");
});
