import { test } from "node:test";
import { assert, assertEquals, assertMatch, assertThrows } from "@std/assert";
import fc from "fast-check";
import { msgpack, MusterError } from "../../mod.ts";
import { concatBytes } from "../../src/base/bytes.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { decodeFailure } from "../../src/messaging/failure.ts";
import { allocateFrame } from "../../src/wire/frame.ts";
import {
  encodeBatch,
  encodedSize,
  MessageDecoder,
  type MessageDecoderOptions,
  WireMessage,
  type WireMessageInit,
} from "../../src/wire/mod.ts";
import { form } from "../channel/group.ts";
import { sameBytes } from "../transport/station.ts";
import { tap } from "./tap.ts";

const A = "00000000000000a1";
const B = "00000000000000b2";
const MIB = 1024 * 1024;

const make = (init: Partial<WireMessageInit> = {}) => new WireMessage({ source: A, number: 1, type: "t", ...init });
const text = fc.oneof(fc.constantFrom("", "a", "b"), fc.string({ unit: "grapheme", maxLength: 8 }));
// Few choices for the route, so that neighbours often share a parcel.
const anyMessage = fc.record({
  kind: fc.constantFrom("event", "request", "cancel", "response", "error"),
  source: fc.constantFrom(A, A, A, B),
  destination: fc.constantFrom(A, B),
  number: fc.oneof(fc.nat(3), fc.maxSafeNat()),
  type: text,
  scope: fc.constantFrom("", "/map", "/größe"),
  delivery: fc.constantFrom("fifo", "total", "unordered", "unreliable"),
  encoding: fc.constantFrom("msgpack", "bytes", "custom", "layered"),
  headers: fc.dictionary(text.filter((key) => key !== "__proto__"), text, { maxKeys: 3 }),
  flags: fc.constantFrom({ ack: "handled" }, { replyTo: `${B}-7`, stack: true }, { later: [1, 2] }),
  payload: fc.oneof(fc.uint8Array(), fc.uint8Array({ minLength: 120, maxLength: 140 })),
}, { requiredKeys: ["source", "number"] }).map((init) => new WireMessage(init as WireMessageInit));
const anyBatch = fc.array(anyMessage, { maxLength: 12 });

function decode(chunks: Uint8Array[], options?: MessageDecoderOptions): WireMessage[] {
  const decoder = new MessageDecoder(options);
  const messages: WireMessage[] = [];
  for (const chunk of chunks) decoder.push(chunk, (message) => messages.push(message));
  assertEquals(decoder.heldBytes, 0);
  return messages;
}

function split(bytes: Uint8Array, cuts: number[]): Uint8Array[] {
  const ends = [...cuts.map((cut) => cut % (bytes.length + 1)).sort((a, b) => a - b), bytes.length];
  return ends.map((end, i) => bytes.slice(ends[i - 1] ?? 0, end));
}

test("any split of the bytes gives the same messages", () => {
  fc.assert(fc.property(anyBatch, fc.array(fc.nat(), { maxLength: 20 }), (messages, cuts) => {
    assertEquals(decode(split(encodeBatch(messages), cuts)), messages);
  }));
});

test("bytes may come one at a time", () => {
  fc.assert(
    fc.property(anyBatch, (messages) => {
      assertEquals(decode(Array.from(encodeBatch(messages), (byte) => Uint8Array.of(byte))), messages);
    }),
    { numRuns: 20 },
  );
});

test("the encoded size is exact", () => {
  fc.assert(fc.property(anyBatch, (messages) => assertEquals(encodedSize(messages), encodeBatch(messages).length)));
  for (const length of [127, 128, 16_383, 16_384, 4 * MIB - 90, 4 * MIB - 80, 9 * MIB]) {
    const messages = [make(), make({ payload: new Uint8Array(length) }), make({ destination: B })];
    assertEquals(encodedSize(messages), encodeBatch(messages).length, `${length} bytes`);
  }
});

test("a message in a run takes two bytes more than its payload", () => {
  const run = (count: number) => Array.from({ length: count }, (_, number) => make({ number }));
  assertEquals(encodedSize(run(101)) - encodedSize(run(1)), 200);
});

test("the layout stays as the manual shows it", () => {
  const bytes = encodeBatch([make({ type: "hi", payload: Uint8Array.of(0xff) })]);
  const frame = `4d55 01 02 00000042 cbf29ce484222325 ${A}`;
  const bundle = `1b 00 00 ${"00".repeat(12)} 000000000001 000000000000`;
  const parcel = "0008 00 00000031 00 68 01 026869 01ff";
  const hex = Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");
  assertEquals(hex, (frame + bundle + parcel).replaceAll(" ", ""));
});

test("what is left over is kept until the rest comes", () => {
  const bytes = concatBytes([encodeBatch([make()]), encodeBatch([make({ number: 2 })])]);
  const decoder = new MessageDecoder();
  const numbers: number[] = [];
  decoder.push(bytes.subarray(0, -1), ({ number }) => numbers.push(number));
  assertEquals([numbers, decoder.heldBytes > 0], [[1], true]);
  decoder.push(bytes.subarray(-1), ({ number }) => numbers.push(number));
  assertEquals([numbers, decoder.heldBytes], [[1, 2], 0]);
});

test("a message larger than a frame is put together again, within the limit", () => {
  const payload = new Uint8Array(5 * MIB);
  for (let i = 0; i < payload.length; i += 1000) payload[i] = i % 251;
  const bytes = encodeBatch([make({ payload })]);
  assert(sameBytes(decode(split(bytes, [100, 4 * MIB + 3]))[0].payload, payload));
  assertEquals(assertThrows(() => decode([bytes], { limitBytes: 4 * MIB }), MusterError).code, "too-large");
});

test("a fault comes after the messages before it, and is final", () => {
  const decoder = new MessageDecoder();
  const messages: WireMessage[] = [];
  const bytes = concatBytes([encodeBatch([make()]), new TextEncoder().encode("GET / HTTP/1.1")]);
  const error = assertThrows(() => decoder.push(bytes, (m) => messages.push(m)), MusterError, "not Muster frames");
  assertEquals([error.code, messages], ["protocol", [make()]]);
  assertThrows(() => decoder.push(encodeBatch([make()]), () => {}), MusterError, "not Muster frames");
  const newer = encodeBatch([make()]).fill(2, 2, 3);
  assertThrows(() => decode([newer]), MusterError, "another wire version");
});

test("other clusters, unknown frames and unknown kinds of message are skipped", () => {
  const unknownFrame = allocateFrame(9, { clusterTag: A, sender: A }, 5);
  const unknownKind = encodeBatch([make()], "ours");
  unknownKind[59] |= 7;
  const chunks = [
    encodeBatch([make()], "theirs"),
    unknownFrame,
    unknownKind,
    encodeBatch([make({ number: 2 })], "ours"),
  ];
  assertEquals(decode(chunks, { cluster: "ours" }).map(({ number }) => number), [2]);
  assertEquals(decode(chunks).map(({ number }) => number), [1, 2]);
});

test("a copy shares no payload, and takes changes", () => {
  const original = make({ payload: Uint8Array.of(1), headers: { a: "b" } });
  const copy = original.copy({ destination: B });
  assertEquals(copy, make({ payload: Uint8Array.of(1), headers: { a: "b" }, destination: B }));
  copy.payload[0] = 2;
  assertEquals(original.payload[0], 1);
});

test("a request turns into its response or its error", () => {
  const request = make({ kind: "request", destination: B, number: 7, scope: "/s", headers: { a: "b" } });
  const route = { source: B, destination: A, number: 7, scope: "/s", type: "" };
  const payload = Uint8Array.of(1);
  assertEquals(request.response({ payload }), make({ ...route, kind: "response", payload }));
  assertEquals(msgpack.decode(request.response().payload), undefined);
  const error = request.error("no luck", { code: "overloaded", delivered: "no" });
  assertEquals([error.kind, error.id, request.id], ["error", `${A}-7`, `${A}-7`]);
  assertEquals(decodeFailure(error.payload), { code: "overloaded", reason: "no luck", delivered: "no" });
  assertThrows(() => error.response(), TypeError, "cannot be answered");
  assertThrows(() => make().response(), TypeError, `needs a "source"`);
  assertEquals(make().response({ source: B }).destination, A);
});

test("the printable form is one line of ASCII, whatever the message holds", () => {
  const message = make({
    type: "said",
    headers: { a: "b" },
    flags: { ack: "handled" },
    payload: Uint8Array.of(1, 255),
  });
  assertEquals(String(message), `event #1 "said" ${A} -> all fifo flags=["ack"] headers={"a":"b"} bytes[2] 01ff`);
  assertMatch(String(make({ type: "\x1b[2J\n\u202e" })), /^[ -~]+$/);
  fc.assert(fc.property(anyMessage, (message) => assertMatch(String(message), /^[ -~]+$/)));
});

test("what the wire cannot carry is refused at the sender, by name", () => {
  const wrong = { source: "alice", kind: "note", delivery: "order", payload: "text", headers: { a: 1 }, type: 5 };
  for (const [field, value] of Object.entries(wrong)) assertThrows(() => make({ [field]: value }), TypeError, field);
  assertThrows(() => make({ number: -1 }), RangeError, "number");
  assertThrows(() => make({ type: "x".repeat(256) }), RangeError, "255");
  assertThrows(() => encodeBatch([make({ flags: { ack: "soon" } })]), TypeError, `"flags"`);
  assertThrows(() => encodeBatch([make({ headers: { a: "x".repeat(70_000) } })]), MusterError, "headers");
  assertThrows(() => encodeBatch([{ ...make() } as WireMessage]), TypeError, "new WireMessage");
});

test("the decoder reads what channels send to each other", async () => {
  const sim = new Simulator();
  const seen = tap(sim);
  const [a, b] = await form(sim, "ab");
  const ids: string[] = [];
  b.on("said", ({ id }) => ids.push(id));
  b.handle("double", (n) => 2 * Number(n));
  await sim.run(a.send("said", { text: "hi" }, { delivery: "total", headers: { k: "v" } }));
  await sim.run(a.call(b.self, "double", 21));
  await sim.until(() => ids.length === 1);
  const [said, request, response] = ["event", "request", "response"].map((kind) => seen.find((m) => m.kind === kind)!);
  assertEquals(
    [said.id, said.type, said.source, said.destination, said.delivery, said.headers, msgpack.decode(said.payload)],
    [ids[0], "said", a.self.id, undefined, "total", { k: "v" }, { text: "hi" }],
  );
  const answer = request.response({ encoding: "msgpack", payload: msgpack.encode(42) });
  assertEquals(response.copy({ scope: "" }), answer);
});

test("the sequencer's large message is read although order records come between its slices", async () => {
  const sim = new Simulator({ network: { delay: 5 } });
  const seen = tap(sim);
  const [a, b] = await form(sim, "ab");
  let arrived = false;
  b.on("large", () => arrived = true);
  a.send("large", new Uint8Array(12 * MIB));
  while (!arrived) await sim.run(b.send("small", 1, { delivery: "total" }).then(() => sim.sleep(5)));
  assertEquals(seen.filter(({ type }) => type === "large").map(({ payload }) => payload.length), [12 * MIB]);
});
