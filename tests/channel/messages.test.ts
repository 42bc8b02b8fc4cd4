import { test } from "node:test";
import { assert, assertEquals, assertRejects, assertStringIncludes, assertThrows } from "@std/assert";
import { z } from "zod";
import { json, type Message, type MessageError, type MusterError } from "../../mod.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { failure, forever, form, isIdle, join, together } from "./group.ts";

const messages = { n: z.number(), bytes: z.instanceof(Uint8Array), user: z.object({ tags: z.array(z.string()) }) };

function collect(channel: { on(type: "n", handler: (message: { data: number }) => unknown): unknown }): number[] {
  const got: number[] = [];
  channel.on("n", ({ data }) => got.push(data));
  return got;
}

test("a message goes to the group, one member or a list, and a reply goes back", async () => {
  const sim = new Simulator();
  const [a, b, c] = await form(sim, "abc", { messages });
  const seen: Message<typeof messages, "n">[][] = [[], [], []];
  [a, b, c].forEach((channel, i) => channel.on("n", (message) => seen[i].push(message)));
  await sim.run(async () => {
    await a.send("n", 1, { headers: { trace: "t" } });
    await a.flush();
    await a.send("n", 2, { to: b.self });
    await a.send("n", 3, { to: [a.self, c.self, c.self] });
    await a.flush();
    const { reply } = seen[1][1];
    await reply("n", 4);
    await b.flush();
  });
  assertEquals(seen.map((list) => list.map(({ data }) => data)), [[1, 3, 4], [1, 2], [1, 3]]);
  const [[own, , answer], [multicast, unicast]] = seen;
  assertEquals([multicast.from, multicast.headers, "to" in multicast], [a.self, { trace: "t" }, false]);
  assertEquals([unicast.to, unicast.headers, answer.replyTo, own.id], [b.self, {}, unicast.id, multicast.id]);
  assertEquals(new Set(seen.flat().map(({ id }) => id)).size, 4);
});

test("rich values arrive as they left, and a transform takes effect once", async () => {
  const sim = new Simulator();
  const types = {
    any: z.unknown(),
    plus: z.number().transform((n) => n + 1),
    text: { schema: z.string(), codec: json },
  };
  const [a, b] = await form(sim, "ab", { messages: types });
  const got: unknown[] = [];
  for (const type of ["any", "plus", "text"] as const) b.on(type, ({ data }) => got.push(data));
  const values = [undefined, null, 7n, new Date(1), new Map([[1, new Set(["é"])]]), { bytes: Uint8Array.of(1) }];
  for (const value of values) a.send("any", value);
  a.send("plus", 1);
  await sim.run(a.send("text", "hi", { ack: "received" }));
  assertEquals(got, [...values, 2, "hi"]);
});

test("bytes belong to their holder: the sender may reuse them, and a handler's writes reach no repair", async () => {
  const sim = new Simulator();
  const [a, b, c] = await form(sim, "abc", { messages, transport: "udp" });
  const got: number[][] = [];
  for (const channel of [a, b]) channel.on("bytes", ({ data }) => data.fill(0));
  c.on("bytes", ({ data }) => got.push([...data]));
  sim.block(a, c);
  const buffer = Uint8Array.of(1, 2, 3);
  await sim.run(a.send("bytes", buffer));
  buffer.fill(9);
  await sim.advance(50);
  sim.crash(a);
  await together(sim, b, c);
  assertEquals(got, [[1, 2, 3]]);
});

test("invalid data is refused at send with its path, and misuse is a TypeError", async () => {
  const sim = new Simulator();
  const [a] = await form(sim, "a", { messages, limits: { messageBytes: 2048 } });
  const error = await failure(sim, a.send("user", { tags: ["x", 5 as never] }), "invalid-data");
  assertStringIncludes(error.message, "tags.1");
  assertEquals(error.delivered, "no");
  await failure(sim, a.send("bytes", new Uint8Array(2049)), "too-large");
  await failure(sim, a.send("n", 1, { headers: { big: "x".repeat(70_000) } }), "too-large");
  await failure(sim, a.send("n", 1, { to: { ...a.self, id: "gone" } }), "not-a-member");
  await failure(sim, a.send("n", 1, { signal: AbortSignal.abort() }), "aborted");
  await assertRejects(() => a.send("usr" as never, 1 as never), TypeError, `did you mean "user"?`);
  await assertRejects(() => a.send("n", 1, { delivry: "total" } as never), TypeError, `did you mean "delivery"?`);
  await assertRejects(() => a.send("n", 1, { delivery: "totl" as never }), TypeError, `did you mean "total"?`);
  await assertRejects(() => a.send("n", 1, { to: "a" as never }), TypeError, "member");
  await assertRejects(() => a.send("n", 1, { headers: { n: 1 as never } }), TypeError, "headers");
  await assertRejects(() => a.send("n", 1, { ack: "handled", delivery: "unreliable" }), TypeError, "ack");
  assertThrows(() => a.on("n", () => {}, { concurrency: 0 }), RangeError, "concurrency");
  assertThrows(() => a.watch("veiw" as never, () => {}), TypeError, `did you mean "view"?`);
});

test("a message that is invalid, unknown or too large on receipt raises invalid, and the stream goes on", async () => {
  const sim = new Simulator();
  const [loose, strict] = [sim.channel(), sim.channel({ messages, limits: { messageBytes: 1024 } })];
  await join(sim, loose, strict);
  const got = collect(strict);
  const invalid: MessageError[] = [];
  strict.watch("invalid", (error) => invalid.push(error));
  for (const [type, data] of [["n", 1], ["n", "two"], ["other", 3], ["bytes", new Uint8Array(3e6)], ["n", 5]]) {
    loose.send(type as string, data);
  }
  const [result] = await sim.run(loose.send("n", "six", { to: strict.self, ack: "handled" }));
  await sim.until(() => isIdle(loose) && isIdle(strict));
  assertEquals(got, [1, 5]);
  assertEquals(invalid.map(({ code, type }) => `${code} ${type}`).sort(), [
    "invalid-data n",
    "invalid-data n",
    "protocol bytes",
    "unknown-type other",
  ]);
  assertEquals(result.status === "error" && result.error.code, "invalid-data");
});

test("a low limit on the size of a message does not refuse many small ones that travel together", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "ab", { messages, limits: { messageBytes: 1024 } });
  let count = 0;
  b.on("bytes", () => count++);
  for (let i = 0; i < 500; i++) a.send("bytes", new Uint8Array(1000));
  await sim.run(a.flush());
  assertEquals(count, 500);
});

test("a handler that throws or rejects raises error, and delivery goes on", async () => {
  const sim = new Simulator();
  const [a] = await form(sim, "a", { messages });
  const errors: MusterError[] = [];
  a.watch("error", (error) => errors.push(error));
  a.watch("error", () => Promise.reject(new Error("even this")));
  a.on("n", ({ data }) => {
    if (data === 1) throw "one";
    if (data === 2) return Promise.reject("two");
  });
  const got = collect(a);
  await sim.run(a.sendBatch("n", [1, 2, 3]));
  await sim.until(() => got.length === 3 && isIdle(a));
  assertEquals(errors.map(({ code, cause }) => [code, cause]), [["handler-failed", "one"], ["handler-failed", "two"]]);
});

test("acknowledgements give one result a member, at receipt or when the handlers have finished", async () => {
  const sim = new Simulator();
  const [a, b, c, d, e] = await form(sim, "abcde", { messages });
  b.on("n", () => sim.sleep(300));
  c.on("n", () => Promise.reject(new Error("no")));
  d.on("n", forever);
  e.on("n", forever);
  const statuses = (results: { status: string }[]) => results.map(({ status }) => status).join();
  assertEquals(statuses(await sim.run(a.send("n", 1, { ack: "received" }), { limit: 100 })), "ok,ok,ok,ok,ok");
  const handled = a.send("n", 2, { ack: "handled", timeout: 1000 });
  await sim.advance(10);
  sim.crash(e);
  assertEquals(statuses(await sim.run(handled)), "ok,ok,error,timeout,left");
});

test("discardOwn drops a member's own multicasts, but not its unicasts or those of a scope", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "ab", { messages, discardOwn: true });
  const scope = a.scope("inner", { messages });
  const [own, inner, other] = [collect(a), collect(scope), collect(b)];
  await sim.run(Promise.all([a.send("n", 1, { ack: "handled" }), a.send("n", 2, { to: a.self }), scope.send("n", 3)]));
  await sim.run(a.flush());
  assertEquals([own, inner, other], [[2], [3], [1]]);
  await sim.until(() => isIdle(a) && isIdle(b));
});

test("a batch is sent whole or not at all, and onBatch gets runs in order with on", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "ab", { messages });
  const batches: number[][] = [];
  b.onBatch("n", (batch) => batches.push(batch.map(({ data }) => data)));
  b.on("user", () => batches.push([]));
  const single = collect(b);
  await failure(sim, a.sendBatch("n", [1, "x" as never]), "invalid-data");
  a.sendBatch("n", [1, 2, 3]);
  a.send("user", { tags: [] });
  a.sendBatch("n", new Set([4, 5]));
  await sim.run(a.flush());
  assertEquals([batches, single], [[[1, 2, 3], [], [4, 5]], [1, 2, 3, 4, 5]]);
});

test("a long run reaches onBatch in parts, whole and in order, and gives all its credit back", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "ab", { messages });
  const batches: number[][] = [];
  const numbers = Array.from({ length: 300 }, (_, n) => n);
  b.onBatch("n", (batch) => Promise.resolve(batches.push(batch.map(({ data }) => data))));
  await sim.run(a.sendBatch("n", numbers).then(() => a.flush()));
  assertEquals([batches.map(({ length }) => length), batches.flat()], [[128, 128, 44], numbers]);
  await sim.until(() => isIdle(a) && isIdle(b));
});

test("every iterator gets every event from its start, views in their place, until it ends", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "ab", { messages });
  const controller = new AbortController();
  const read = async (signal?: AbortSignal) => {
    const seen: unknown[] = [];
    for await (const event of b.events({ signal })) {
      seen.push(event.kind === "message" ? event.message.data : event.kind);
    }
    return seen;
  };
  const [whole, part] = [read(), read(controller.signal)];
  await sim.run(a.send("n", 1, { ack: "handled" }));
  controller.abort();
  a.send("n", 2);
  await sim.run(a.close());
  await together(sim, b);
  await sim.run(b.close());
  assertEquals([await whole, await part], [[1, 2, "view", "disconnected", "closed"], [1]]);
});

test("a serial subscription runs one handler at a time, and unsubscribing frees its backlog", async () => {
  const sim = new Simulator();
  const [a] = await form(sim, "a", { messages });
  const log: string[] = [];
  const unsubscribe = a.on("n", async ({ data }) => {
    log.push(`+${data}`);
    await sim.sleep(10);
    log.push(`-${data}`);
    if (data === 2) unsubscribe();
  }, { concurrency: 1 });
  await sim.run(a.sendBatch("n", [1, 2, 3]));
  await sim.until(() => isIdle(a));
  assertEquals(log, ["+1", "-1", "+2", "-2"]);
});

test("an unordered message overtakes a lost one, and an unreliable one is not repaired", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "ab", { messages, transport: "udp" });
  const got = collect(b);
  sim.block(a, b);
  a.send("n", 1);
  a.send("n", 2, { delivery: "unreliable" });
  a.send("n", 3, { delivery: "unreliable", to: b.self });
  await sim.advance(1);
  sim.heal();
  a.send("n", 4, { delivery: "unordered" });
  await sim.until(() => got.length === 2);
  a.send("n", 5, { delivery: "unreliable", to: b.self });
  await sim.until(() => isIdle(a) && isIdle(b));
  assertEquals(got, [4, 1, 5]);
  assert(a.stats().repairs.sent > 0);
});

test("flush orders a unicast after earlier multicasts, and covers sends that wait for credit", async () => {
  const sim = new Simulator({ network: { loss: 0.2, reordering: 0.3 } });
  const [, b, c] = await form(sim, "abc", { messages, transport: "udp", limits: { windowBytes: 1024 } });
  const got = collect(c);
  for (let n = 0; n < 100; n++) b.send("n", n, { delivery: "total" });
  await sim.run(b.flush());
  assertEquals(got.length, 100);
});

test("a scope has its own types and credit, is ignored where it is missing, and frees its name on close", async () => {
  const sim = new Simulator();
  const [a, b, c] = await form(sim, "abc", { messages, limits: { windowBytes: 1024 } });
  const [inA, inB] = [a, b].map((channel) => channel.scope("jobs", { messages: { n: z.string() } }));
  assertThrows(() => a.scope("jobs"), TypeError, "jobs");
  inB.on("n", forever);
  c.watch("invalid", () => assert(false));
  let sent = 0;
  while (inA.trySend("n", "job")) sent++;
  await sim.advance(100);
  assert(sent > 0 && !inA.trySend("n", "job"));
  const got = collect(b);
  await sim.run(a.send("n", 1, { ack: "handled" }), { limit: 100 });
  assertEquals([got, inA.view.id, c.stats().drops.invalid], [[1], a.view.id, undefined]);
  inA.close();
  await failure(sim, inA.send("n", "job"), "closed");
  assertEquals([inA.status, a.scope("jobs").status], ["closed", "connected"]);
});

test("a message that an unsubscribed handler never ran is not acknowledged as handled", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "ab");
  const send = async (type: string) => {
    const [result] = await a.send(type, null, { to: b.self, ack: "handled" });
    return result.status === "error" ? `${result.error.code} ${result.error.delivered}` : result.status;
  };
  const unsubscribe = b.on("job", () => sim.sleep(1000), { concurrency: 1 });
  const jobs = Promise.all([send("job"), send("job")]);
  await sim.advance(100);
  unsubscribe();
  assertEquals(await sim.run(jobs), ["ok", "dropped no"]);
  assertEquals(await sim.run(Promise.all([send("job"), send("other")])), ["dropped no", "ok"]);

  const events = b.events();
  b.on("both", () => {});
  const unread = Promise.all([send("other"), send("both")]);
  await sim.advance(100);
  await events.return!();
  assertEquals(await sim.run(unread), ["dropped no", "dropped maybe"]);
});
