/** Schemas of other libraries than zod, and schemas that ask for a Buffer. */
import { test } from "node:test";
import { assert, assertEquals, assertStringIncludes, assertThrows } from "@std/assert";
import { Buffer } from "node:buffer";
import * as v from "valibot";
import { z } from "zod";
import { Channel } from "../../mod.ts";
import { ReplicatedMap } from "../../src/blocks/mod.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { Site } from "../edge/site.ts";
import { failure, form, join } from "./group.ts";

const length = v.pipe(v.string(), v.transform((text) => text.length));
const order = v.object({ items: v.array(v.object({ name: length })) });

test("a valibot schema checks messages and calls, names the field at fault, and transforms once", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "ab", { messages: { order }, methods: { echo: { input: length, output: length } } });
  const got = [];
  b.on("order", ({ data }) => got.push(data));
  b.handle("echo", (count) => "x".repeat(count + 1));
  // More than it takes for a zod schema to be compiled.
  await sim.run(a.sendBatch("order", Array(600).fill({ items: [] })));
  await sim.run(a.send("order", { items: [{ name: "tea" }] }, { ack: "handled" }));
  assertEquals([got.length, got.at(-1)], [601, { items: [{ name: 3 }] }]);
  assertEquals(await sim.run(a.call(b.self, "echo", "four")), 5);
  const error = await failure(sim, a.send("order", { items: [{ name: 5 }] }), "invalid-data");
  assertStringIncludes(error.message, "items.0.name: Invalid type");
});

test("a valibot schema checks what a member without schemas sends", async () => {
  const sim = new Simulator();
  const [a, b] = [sim.channel(), sim.channel({ messages: { order } })];
  const invalid = [];
  b.on("order", () => {});
  b.watch("invalid", ({ message }) => invalid.push(message));
  await join(sim, a, b);
  await sim.run(a.send("order", { items: 5 }));
  await sim.until(() => invalid.length > 0);
  assertStringIncludes(invalid[0], "items: Invalid type");
});

test("a valibot schema checks a state and a map", async () => {
  const sim = new Simulator();
  const [a, b] = [sim.channel(), sim.channel()];
  const set = [];
  for (const channel of [a, b]) channel.state("s", { schema: length, get: () => "abc", set: (n) => set.push(n) });
  const [here, there] = [a, b].map((channel) => new ReplicatedMap(channel, "m", { value: length }));
  await join(sim, a);
  await sim.run(here.set("k", "four"));
  await failure(sim, here.set("k", 4), "invalid-data");
  await join(sim, b);
  assertEquals([set, here.get("k"), there.get("k")], [[3], 4, 4]);
});

test("a valibot schema refuses an edge client's data without a request", async () => {
  const sim = new Simulator();
  const messages = { n: length, other: length };
  const site = new Site(sim, {}, { messages, methods: { echo: { input: length, output: length } } });
  const [a] = await site.form("a");
  const got = [];
  a.on("n", ({ data }) => got.push(data));
  const client = site.client("a", { messages });
  await failure(sim, client.send("n", 5), "invalid-data");
  assertEquals(site.asked, []);
  await sim.run(client.send("n", "four"));
  await sim.until(() => got.length > 0);
  assertEquals(got, [4]);
});

test("a schema may be a function, must be synchronous, and must be a schema", async () => {
  const sim = new Simulator();
  const callable = Object.assign(() => {}, { "~standard": length["~standard"] });
  const late = v.pipeAsync(v.string(), v.checkAsync(() => Promise.reject(new Error("never seen"))));
  const [a] = await form(sim, "a", { messages: { callable, late } });
  await sim.run(a.send("callable", "text"));
  await failure(sim, a.send("callable", 5), "invalid-data");
  assertStringIncludes((await failure(sim, a.send("late", "text"), "invalid-data")).message, "it is asynchronous");
  assertThrows(() => new Channel({ messages: { n: { "~standard": {} } } }), TypeError, "Standard Schema");
});

test("a schema that asks for a Buffer gets one, wherever it lies, and other schemas get a Uint8Array", async () => {
  const sim = new Simulator();
  const buffer = z.instanceof(Buffer);
  const body = Buffer.from("hi");
  const cases = {
    whole: [buffer, body],
    nested: [z.object({ parts: z.array(buffer), at: z.date() }), { parts: [body], at: new Date(5) }],
    collected: [z.map(z.string(), z.set(buffer)), new Map([["k", new Set([body])]])],
    valibot: [v.object({ body: v.instance(Buffer) }), { body }],
  };
  const messages = Object.fromEntries(Object.entries(cases).map(([type, [schema]]) => [type, schema]));
  const plain = z.object({ body: z.instanceof(Uint8Array) });
  const [a, b] = await form(sim, "ab", {
    messages: { ...messages, plain },
    methods: { echo: { input: buffer, output: buffer } },
  });
  const deliver = async (type, data) => {
    const got = [];
    b.on(type, ({ data }) => got.push(data));
    await sim.run(a.send(type, data, { ack: "handled" }));
    return got;
  };
  for (const [type, [, data]] of Object.entries(cases)) assertEquals(await deliver(type, data), [data], type);
  assert(!Buffer.isBuffer((await deliver("plain", { body }))[0].body));
  b.handle("echo", (input) => input);
  assertEquals(await sim.run(a.call(b.self, "echo", body)), body);
  await failure(sim, a.send("whole", new Uint8Array(2)), "invalid-data");
});

test("a map's values may hold Buffers", async () => {
  const sim = new Simulator();
  const [a, b] = [sim.channel(), sim.channel()];
  const value = z.object({ body: z.instanceof(Buffer) });
  const [here, there] = [a, b].map((channel) => new ReplicatedMap(channel, "files", { value }));
  await join(sim, a);
  await sim.run(here.set("k", { body: Buffer.from("one") }));
  await join(sim, b);
  assertEquals(there.get("k").body.toString(), "one");
});
