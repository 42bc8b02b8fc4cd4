import { test } from "node:test";
import { assert, assertEquals, assertRejects, assertThrows } from "@std/assert";
import { z } from "zod";
import { compression } from "../../src/layers/mod.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { failure, forever, form, join, names, together } from "../channel/group.ts";
import { delayMentions, heard, settle } from "./listener.ts";

const outcomes = (results) => results.map(({ member, status }) => `${member.name} ${status}`).sort();

test("a topic's message reaches its subscribers, the sender included, and no byte of it reaches another", async () => {
  const sim = new Simulator();
  const [a, b, c] = await form(sim, "abc");
  const lines = [a, b, c].map(heard);
  await sim.run(Promise.all([a.subscribe("room/1"), b.subscribe("room/1"), c.subscribe("room/2")]));
  const before = c.stats().received.bytes;
  const text = "x".repeat(100_000);
  await sim.run(a.send("said", text, { topic: "room/1" }));
  await sim.run(a.send("said", text, { topic: "empty" }));
  await settle(sim, a, b, c);
  assertEquals(lines, [[`room/1:${text}`], [`room/1:${text}`], []]);
  assert(c.stats().received.bytes - before < 2000);
});

test("a message with a topic has one id everywhere, its headers and no `to`, and can be replied to", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "ab");
  const [got, replies] = [[], []];
  for (const channel of [a, b]) {
    await sim.run(channel.subscribe("t"));
    channel.on("ask", (message) => (got.push(message), message.reply("answer", null)));
  }
  a.on("answer", ({ topic, to, replyTo }) => void replies.push([topic, to.name, replyTo]));
  await sim.run(a.send("ask", 1, { topic: "t", headers: { by: "me" } }));
  await settle(sim, a, b);
  const [{ id }] = got;
  const expected = [id, "t", undefined, { by: "me" }];
  assertEquals(got.map(({ id, topic, to, headers }) => [id, topic, to, headers]), [expected, expected]);
  assertEquals(replies, [[undefined, "a", id], [undefined, "a", id]]);
});

test("a pattern covers all below its prefix, and a message that several cover comes once", async () => {
  const sim = new Simulator();
  const [a, b, c] = await form(sim, "abc");
  const [atB, atC] = [b, c].map(heard);
  await sim.run(Promise.all([...["room/*", "room/1", "room/1/*"].map((key) => b.subscribe(key)), c.subscribe("*")]));
  const topics = [
    "room/1",
    "room/1/a",
    "room/",
    "room",
    "rooms/1",
    "/",
    "__proto__",
    "é\ud800",
    "y".repeat(31),
    "y".repeat(32),
    "x".repeat(255),
  ];
  for (const topic of topics) await sim.run(a.send("said", 0, { topic }));
  await settle(sim, a, b, c);
  assertEquals([atB, atC], [["room/1:0", "room/1/a:0", "room/:0"], topics.map((topic) => `${topic}:0`)]);
});

test("subscriptions are counted, and after the last nothing is delivered, not even what was on its way", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "ab");
  const lines = heard(b);
  const controller = new AbortController();
  const first = await sim.run(b.subscribe("t"));
  await sim.run(b.subscribe("t", { signal: controller.signal }));
  first();
  first();
  await sim.run(a.send("said", 1, { topic: "t", ack: "handled" }));
  const second = a.send("said", 2, { topic: "t", ack: "handled" });
  controller.abort();
  assertEquals(await sim.run(second), []);
  await settle(sim, a, b);
  assertEquals([lines, a.stats().topics, b.stats().topics], [["t:1"], undefined, undefined]);
});

test("subscribe resolves only once the slowest member knows, also for a second subscription", async () => {
  const sim = new Simulator();
  const [a, b, c] = await form(sim, "abc");
  const lines = heard(a);
  delayMentions(sim, a, c, "room/1", 300);
  a.subscribe("room/1");
  await sim.advance(10);
  await sim.run(a.subscribe("room/1").then(() => c.send("said", 1, { topic: "room/1" })));
  await settle(sim, a, b, c);
  assertEquals(lines, ["room/1:1"]);
});

test("subscribe goes on without a member that dies, and is undone if it times out or is aborted", async () => {
  const sim = new Simulator();
  const [a, b, c] = await form(sim, "abc", { timeouts: { call: 1000 } });
  sim.stall(c, 2000);
  const controller = new AbortController();
  const aborted = a.subscribe("u", { signal: controller.signal });
  controller.abort();
  await failure(sim, aborted, "aborted");
  assert((await failure(sim, a.subscribe("t"), "timeout")).message.includes("c did not confirm"));
  await settle(sim, a, b, c);
  assertEquals([a, b, c].map((channel) => channel.stats().topics), [undefined, undefined, undefined]);
  sim.crash(c);
  await sim.run(a.subscribe("t"));
  assertEquals(b.stats().topics, { subscribed: 0, known: 1 });
});

test("a joiner's first messages wait for the members' topics, and then go only to subscribers", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "ab");
  const [atA, atB] = [a, b].map(heard);
  await sim.run(Promise.all([a.subscribe("room/1"), b.subscribe("room/2")]));
  const c = sim.channel({ name: "c" });
  delayMentions(sim, a, c, "room/1", 100);
  delayMentions(sim, b, c, "room/2", 100);
  await join(sim, c);
  const before = b.stats().received.bytes;
  assertEquals(c.trySend("said", 0, { topic: "room/1" }), false);
  const first = c.send("said", 1, { topic: "room/1", ack: "handled", headers: { pad: "x".repeat(50_000) } });
  await sim.run(c.send("said", 2, { to: a.self }));
  assertEquals(outcomes(await sim.run(first)), ["a ok"]);
  await settle(sim, a, b, c);
  assertEquals([atA, atB], [["room/1:1", "undefined:2"], []]);
  assert(b.stats().received.bytes - before < 10_000);
});

test("a member that closes at once still hands over what waited for the members' topics", async () => {
  const sim = new Simulator();
  const [a] = await form(sim, "a");
  const lines = heard(a);
  await a.subscribe("room/1");
  const b = sim.channel();
  delayMentions(sim, a, b, "room/1", 100);
  await join(sim, b);
  await sim.run(Promise.all([b.send("said", 1, { topic: "room/1" }), b.close()]));
  await settle(sim, a);
  assertEquals(lines, ["room/1:1"]);
});

test("a first subscription that is made during a view change waits for the joiner to know", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "ab");
  const lines = heard(b);
  const c = sim.channel({ name: "c" });
  let subscribed;
  // The cut is slow to reach b, which has reported by then that it has no topics.
  const [atA, atB] = [a, b].map((channel) => sim.hostOf(channel).ip);
  const stop = sim.filter(({ from, bytes }) => {
    if (from.host !== atB || !new TextDecoder().decode(bytes).includes("report")) return;
    stop();
    subscribed = sim.sleep(0).then(() => b.subscribe("room/1")).then(() => c.connect("test"));
    subscribed = subscribed.then(() => c.send("said", 1, { topic: "room/1" }));
  });
  sim.filter(({ from, to, bytes }) => {
    const isCut = new TextDecoder().decode(bytes).includes("agesMs");
    if (from.host === atA && to.host !== atB && isCut) return { delay: 50 };
  });
  delayMentions(sim, b, c, "room/1", 100);
  await join(sim, c);
  await sim.run(subscribed);
  await settle(sim, a, b, c);
  assertEquals(lines, ["room/1:1"]);
});

test("interests outlive a split and a reconnect, are right at the merge, and go with their member", async () => {
  const sim = new Simulator();
  const [a, b] = [sim.channel({ name: "a" }), sim.channel({ name: "b" })];
  const lines = heard(b);
  const dropOld = await b.subscribe("old");
  await b.subscribe("kept");
  await join(sim, a, b);
  sim.partition(a, b);
  await Promise.all([together(sim, a), sim.sleep(0)]);
  assertEquals(a.stats().topics, undefined);
  dropOld();
  await sim.run(b.subscribe("new"));
  a.watch("view", ({ id, joined }) => {
    for (const topic of joined.length > 0 ? ["old", "kept", "new"] : []) a.send("said", id.length > 0, { topic });
  });
  sim.heal();
  await together(sim, a, b);
  await settle(sim, a, b);
  assertEquals([lines.splice(0), a.stats().topics.known], [["kept:true", "new:true"], 2]);
  await sim.run(b.disconnect());
  await together(sim, a);
  assertEquals(a.stats().topics, undefined);
  await join(sim, b);
  await settle(sim, a, b);
  assertEquals(lines, ["kept:true", "new:true"]);
});

test("each scope has topics of its own, which end with it", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "ab");
  const [from, to] = [a, b].map((channel) => channel.scope("s"));
  const [inScope, onChannel] = [to, b].map(heard);
  const unsubscribe = await sim.run(to.subscribe("t"));
  await sim.run(Promise.all([from.send("said", 1, { topic: "t" }), a.send("said", 2, { topic: "t" })]));
  await settle(sim, a, b);
  assertEquals([inScope, onChannel], [["t:1"], []]);
  const pending = to.subscribe("u");
  to.close();
  await failure(sim, pending, "closed");
  await failure(sim, to.subscribe("u"), "closed");
  await settle(sim, a, b);
  assertEquals(a.stats().topics, undefined);
  await sim.run(b.scope("s").subscribe("t"));
  unsubscribe();
  await settle(sim, a, b);
  assertEquals(a.stats().topics.known, 1);
});

test("total messages have one order among the subscribers, whose receipts are the results", async () => {
  const sim = new Simulator();
  const [a, b, c] = await form(sim, "abc", { quorum: 3 });
  const [atA, atB, atC] = [a, b, c].map(heard);
  await sim.run(Promise.all([b.subscribe("t"), c.subscribe("t")]));
  const options = { topic: "t", delivery: "total" };
  await sim.run(Promise.all([a, b, c].map(async (channel) => {
    for (let i = 0; i < 10; i++) await channel.send("said", channel.self.name + i, options).then(() => sim.sleep(0.2));
  })));
  assertEquals(outcomes(await sim.run(a.send("said", "x", { ...options, ack: "handled" }))), ["b ok", "c ok"]);
  const byQuorum = await sim.run(a.send("said", "y", { ...options, ack: "handled", until: "quorum" }));
  assertEquals(outcomes(byQuorum), ["a ok", "b ok", "c ok"]);
  assertEquals([atA, atB.length, atB], [[], 32, atC]);
});

test("trySend, sendBatch, onBatch, events and every delivery take a topic, and discardOwn holds", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "ab", { discardOwn: true });
  const [own, runs, events] = [heard(a), [], b.events()];
  b.onBatch("said", (messages) => void runs.push(messages.map(({ topic, data }) => topic + data).join()));
  await sim.run(Promise.all([a.subscribe("*"), b.subscribe("t"), b.subscribe("u")]));
  assert(a.trySend("said", 1, { topic: "t" }));
  await sim.run(Promise.all([a.sendBatch("said", [2, 3], { topic: "u" }), a.sendBatch("said", [4], { topic: "v" })]));
  assertEquals((await sim.run(events.next())).value.message.topic, "t");
  await events.return();
  for (const delivery of ["total", "unordered", "unreliable"]) {
    await sim.run(a.send("said", delivery, { topic: "t", delivery }));
    await settle(sim, a, b);
  }
  assertEquals([own, runs], [[], ["t1,u2,u3", "ttotal", "tunordered", "tunreliable"]]);
});

test("schemas and layers see a topic's messages, but not at a member outside it", async () => {
  const sim = new Simulator();
  const seen = [];
  const start = ({ self }) => ({ up: ({ kind, topic }) => void seen.push(`${self.name} ${kind} ${topic}`) });
  const options = { layers: [{ name: "spy", start }, compression()] };
  const [a, c] = await form(sim, "ac", { ...options, messages: { said: z.string() } });
  const b = sim.channel({ ...options, name: "b", messages: { said: z.string().min(2) } });
  const [lines, invalid] = [heard(b), []];
  b.watch("invalid", ({ code }) => invalid.push(code));
  await b.subscribe("t");
  await join(sim, b);
  await failure(sim, a.send("said", 1, { topic: "t" }), "invalid-data");
  await sim.run(a.send("said", "x", { topic: "t", ack: "received" }));
  await sim.run(a.send("said", "x".repeat(9000), { topic: "t", delivery: "total" }));
  await settle(sim, a, b, c);
  assertEquals([lines, invalid], [[`t:${"x".repeat(9000)}`], ["invalid-data"]]);
  assertEquals(seen, ["b message t", "b message t"]);
});

test("a slow subscriber holds up its own topics only, and its departure is no failure", async () => {
  const sim = new Simulator();
  const [a, b, c] = await form(sim, "abc", { limits: { windowBytes: 4096 } });
  b.on("said", forever);
  const lines = heard(c);
  await sim.run(Promise.all([b.subscribe("slow"), c.subscribe("fast")]));
  while (a.trySend("said", new Uint8Array(1000), { topic: "slow" }));
  const waiting = a.send("said", 0, { topic: "slow" });
  await sim.run(async () => {
    for (let i = 0; i < 500; i++) await a.send("said", i, { topic: "fast" });
  });
  await sim.until(() => lines.length === 500);
  assertEquals(names(a.view.members.filter(({ id }) => a.stats().waitingFor.includes(id))), "b");
  sim.crash(b);
  await sim.run(waiting);
});

test("a pause holds a topic's messages, and flush covers them", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "ab");
  const lines = heard(b);
  const pause = await sim.run(b.pause({ timeout: 10_000 }));
  await sim.run(b.subscribe("t"));
  a.send("said", 1, { topic: "t" });
  await sim.advance(100);
  assertEquals(lines, []);
  await sim.run(pause.resume().then(() => a.flush()));
  assertEquals(lines, ["t:1"]);
});

test("many topics that keep changing cost no view change, and leave nothing behind", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "ab");
  const held = await sim.run(Promise.all(Array.from({ length: 5000 }, (_, i) => a.subscribe(`user/${i}`))));
  const c = sim.channel();
  const connected = c.connect("test");
  for (let i = 0; i < 2000; i++) {
    held[i]();
    a.subscribe(`user/${5000 + i}`).then((unsubscribe) => held[i] = unsubscribe);
    if (i % 10 === 0) await sim.advance(1);
  }
  await sim.run(connected);
  await settle(sim, a, b, c);
  assertEquals([a, b, c].map((channel) => channel.stats().topics.known), [5000, 5000, 5000]);
  let proposals = 0;
  sim.filter(({ bytes }) => void (proposals += +new TextDecoder().decode(bytes).includes("propose")));
  for (const unsubscribe of held) unsubscribe();
  await sim.run(b.subscribe("t").then((unsubscribe) => unsubscribe()));
  await settle(sim, a, b, c);
  assertEquals([a, b, c].map((channel) => channel.stats().topics), [undefined, undefined, undefined]);
  assertEquals([proposals, a.stats().views], [0, 3]);
});

test("changes that undo each other are not kept for a member that is slow to answer", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "ab");
  sim.stall(b, 2000);
  const before = a.stats().sent.bytes;
  for (let i = 0; i < 500; i++) {
    const controller = new AbortController();
    a.subscribe(`${i}`.padEnd(200, "x"), { signal: controller.signal }).catch(() => {});
    await sim.advance(1);
    controller.abort();
  }
  await settle(sim, a, b);
  assert(a.stats().sent.bytes - before < 10_000);
  assertEquals(b.stats().topics, undefined);
});

test("a topic that cannot be is refused, with the reason", async () => {
  const sim = new Simulator();
  const [a] = await form(sim, "a");
  for (const topic of ["", 7, null]) {
    await assertRejects(() => a.subscribe(topic), TypeError, "non-empty string");
    await assertRejects(() => a.send("said", 0, { topic }), TypeError, "non-empty string");
  }
  for (const topic of ["room*", "a/*/b", "*/*", "**"]) await assertRejects(() => a.subscribe(topic), TypeError, "last");
  await assertRejects(() => a.subscribe("x".repeat(254) + "/*"), RangeError, "255");
  await assertRejects(() => a.subscribe("t", { timeout: 1 }), TypeError, "no option");
  await assertRejects(() => a.sendBatch("said", [], { topic: "room/*" }), TypeError, "for subscribing");
  assertThrows(() => a.trySend("said", 0, { topic: "t", to: a.self }), TypeError, `leave out "to"`);
  assertEquals(a.stats().topics, undefined);
});
