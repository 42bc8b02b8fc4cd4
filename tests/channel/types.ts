/** Compiled, never run. Each `@ts-expect-error` fails the compilation if its line has no error. */
import * as v from "valibot";
import { z } from "zod";
import { Channel, json, type Result, type Scope } from "../../mod.ts";
import { ReplicatedMap } from "../../src/blocks/mod.ts";

const channel = new Channel({
  messages: {
    said: z.object({ text: z.string() }),
    length: z.string().transform((text) => text.length),
    coded: { schema: z.boolean(), codec: json },
  },
  methods: { add: { input: z.array(z.number()), output: z.number() } },
});

export const sent: void = await channel.send("said", { text: "hi" });
export const results: Result[] = await channel.send("coded", true, { ack: "handled" });
export const sum: number = await channel.call(channel.self, "add", [1, 2]);
channel.on("length", ({ data, reply }) => reply("said", { text: data.toFixed() }));
channel.onBatch("said", (messages) => messages[0].data.text.trim());
channel.handle("add", (numbers, { signal }) => signal.aborted ? 0 : Promise.resolve(numbers.length));
channel.watch("view", (view) => view.coordinator.name);
channel.state("count", { get: () => 1, set: (count) => count.toFixed() });
channel.state("blob", { get: () => new Blob().stream(), set: (stream) => stream.getReader() });
for await (const event of channel.events()) {
  if (event.kind === "message" && event.message.type === "said") event.message.data.text.trim();
}
for (const result of await channel.callAll("add", [])) if (result.status === "ok") result.value.toFixed();
await new Channel().send("anything", { at: "all" });

// @ts-expect-error: no such type
await channel.send("sad", { text: "hi" });
// @ts-expect-error: the wrong payload
await channel.send("said", { text: 5 });
// @ts-expect-error: a sender passes the schema's input
await channel.send("length", 5);
// @ts-expect-error: the wrong payload for a type with a codec
channel.trySend("coded", "yes");
// @ts-expect-error: the wrong item
await channel.sendBatch("said", ["hi"]);
// @ts-expect-error: no such field
channel.on("said", ({ data }) => data.txt);
// @ts-expect-error: the wrong payload in a reply
channel.on("said", (message) => message.reply("coded", 1));
// @ts-expect-error: no such method
await channel.call(channel.self, "sub", [1]);
// @ts-expect-error: the wrong input
await channel.call(channel.self, "add", ["1"]);
// @ts-expect-error: the wrong output
channel.handle("add", () => "three");
// @ts-expect-error: a scope has its own types
await channel.scope("inner", { messages: { n: z.number() } }).send("said", { text: "hi" });
// @ts-expect-error: no such kind
channel.watch("views", () => {});
// @ts-expect-error: no such option
new Channel({ discardown: true });

export const untyped: Channel = channel;
export const untypedScope: Scope = channel.scope("typed", { messages: { n: z.number() } });
// @ts-expect-error: a channel of other types will not do
export const mistyped: Channel<{ said: z.ZodNumber }> = channel;

const length = v.pipe(v.string(), v.transform((text) => text.length));
const standard = new Channel({
  messages: { length, coded: { schema: v.boolean(), codec: json } },
  methods: { count: { input: length, output: v.number() } },
});
standard.on("length", ({ data }) => data.toFixed());
standard.state("length", { schema: length, get: () => "text", set: (count) => count.toFixed() });
export const count: number = await standard.call(standard.self, "count", "text");
export const stored: number | undefined = new ReplicatedMap(standard, "lengths", { value: length }).get("key");
// @ts-expect-error: a sender passes the input of a valibot schema too
await standard.send("length", 5);
// @ts-expect-error: the wrong payload for a valibot schema with a codec
await standard.send("coded", 5);
