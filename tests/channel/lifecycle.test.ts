import { test } from "node:test";
import { assert, assertEquals, assertNotEquals, assertRejects, assertThrows } from "@std/assert";
import { z } from "zod";
import { Channel, MusterError, seeds, VERSION } from "../../mod.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { failure, forever, form, join, names, together } from "./group.ts";

test("a channel connects, disconnects, connects again as a new member, and closes, with its events", async () => {
  const sim = new Simulator();
  const channel = sim.channel();
  const seen: string[] = [];
  const reading = (async () => {
    for await (const event of channel.events()) seen.push(event.kind);
  })();
  assertEquals([channel.status, channel.cluster], ["open", undefined]);
  const connecting = channel.connect("one");
  assertEquals(channel.status, "connecting");
  await sim.run(connecting);
  const { id } = channel.self;
  await sim.run(channel.connect("one"));
  assertEquals([channel.status, channel.cluster, channel.self.id], ["connected", "one", id]);
  await sim.run(channel.disconnect());
  assertEquals([channel.status, channel.cluster], ["open", undefined]);
  await sim.run(channel.connect("two"));
  assertNotEquals(channel.self.id, id);
  await sim.run(Promise.all([channel.close(), channel[Symbol.asyncDispose](), reading]));
  assertEquals(channel.status, "closed");
  assertEquals(seen, ["view", "connected", "disconnected", "view", "connected", "disconnected", "closed"]);
  assertEquals(sim.hostOf(channel).handles, 0);
});

test("a call in the wrong state rejects with a code that says which", async () => {
  const sim = new Simulator();
  const channel = sim.channel();
  await failure(sim, channel.send("x", 1), "not-connected");
  await failure(sim, channel.flush(), "not-connected");
  assertThrows(() => channel.view, MusterError, "connect");
  assertThrows(() => channel.trySend("x", 1), MusterError, "connect");
  await join(sim, channel);
  await failure(sim, channel.connect("other"), "already-connected");
  const closing = channel.close();
  await failure(sim, channel.send("x", 1), "closed");
  await sim.run(closing);
  await failure(sim, channel.connect("test"), "closed");
  await failure(sim, channel.callAll("x", 1), "closed");
  assertThrows(() => channel.scope("late"), MusterError, "closed");
});

test("a connect that its signal aborts leaves the channel open, and another can follow at once", async () => {
  const sim = new Simulator();
  const channel = sim.channel({ discovery: seeds(["10.9.9.9:7800"]) });
  const controller = new AbortController();
  const connecting = channel.connect("test", { signal: controller.signal });
  await sim.advance(50);
  controller.abort();
  await failure(sim, connecting, "aborted");
  assertEquals([channel.status, sim.hostOf(channel).handles], ["open", 0]);
  await join(sim, channel);
  await sim.run(Promise.all([channel.disconnect(), channel.connect("test")]));
  assertEquals(channel.status, "connected");
});

test("a connect that is given up after a scope has seen a view tells that scope that it is over", async () => {
  const sim = new Simulator();
  const [a, b] = [sim.channel(), sim.channel()];
  a.state("slow", { get: () => 0, set() {} });
  b.state("slow", { get: () => 0, set: forever });
  const scope = b.scope("quick");
  const seen: string[] = [];
  for (const kind of ["view", "connected", "disconnected"] as const) scope.watch(kind, () => seen.push(kind));
  await join(sim, a);
  const refused = assertRejects(() => b.connect("test"), MusterError);
  await sim.until(() => seen.length > 0);
  await sim.run(Promise.all([b.disconnect(), refused]));
  assertEquals(seen, ["view", "disconnected"]);
});

test("close hands over what was sent, also sends that nobody awaited and that waited for credit", async () => {
  const sim = new Simulator({ network: { loss: 0.05 } });
  const [a, b] = await form(sim, "ab", { transport: "udp", limits: { windowBytes: 4096 } });
  const [own, got]: unknown[][] = [[], []];
  a.on("n", ({ data }) => own.push(data));
  b.on("n", ({ data }) => got.push(data));
  const numbers = Array.from({ length: 2000 }, (_, n) => n);
  const sends = numbers.map((n) => a.send("n", n));
  await sim.run(Promise.all([a.close(), ...sends]));
  await together(sim, b);
  assertEquals([own, got], [numbers, numbers]);
});

test("a handler can close its own channel", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "ab");
  b.on("stop", () => b.close());
  await sim.run(a.send("stop", null));
  await sim.until(() => b.status === "closed", { limit: 500 });
  await together(sim, a);
});

test("views list members oldest first and observers last, with what changed, and cannot be altered", async () => {
  const sim = new Simulator();
  const watcher = sim.channel({ name: "w", observer: true });
  const a = sim.channel({ name: "a", site: "lon", meta: { zone: { id: 1 }, since: new Date(5) } });
  const b = sim.channel({ name: "b" });
  await join(sim, watcher, a, b);
  await together(sim, watcher, a, b);
  const { view } = watcher;
  assertEquals([names(view.members), names(view.joined), view.coordinator.name], ["abw", "b", "a"]);
  assertEquals(view.members[0], a.self);
  assertEquals([a.self.site, view.members[0].meta], ["lon", { zone: { id: 1 }, since: new Date(5) }]);
  assert(view.has(b.self) && view.has(b.self.id) && view.primary && view.merged === undefined);
  assert([view, view.members, view.members[0], view.members[0].meta.zone].every(Object.isFrozen));
  const suspects: string[] = [];
  watcher.watch("suspect", ({ name }) => suspects.push(name));
  await sim.run(a.close());
  await together(sim, watcher, b);
  assertEquals([names(watcher.view.left), suspects], ["a", []]);
  assert(watcher.view.seq > view.seq);
  sim.powerOff(b);
  await together(sim, watcher);
  assertEquals([watcher.view.coordinator.name, suspects], ["w", ["b"]]);
});

test("a healed partition merges, and the view names the sides", async () => {
  const sim = new Simulator();
  const [a, b, c] = await form(sim, "abc");
  sim.partition(a);
  await together(sim, b, c);
  await together(sim, a);
  sim.heal();
  await together(sim, a, b, c);
  assertEquals([names(a.view.members), a.view.merged!.map(names), names(a.view.joined)], ["bca", ["bc", "a"], "bc"]);
});

test("cluster names keep groups apart", async () => {
  const sim = new Simulator();
  const [a, b] = [sim.channel(), sim.channel()];
  await sim.run(Promise.all([a.connect("red"), b.connect("blue")]));
  await sim.advance(10_000);
  assertEquals([a.view.members.length, b.view.members.length], [1, 1]);
  assert(Object.keys(a.stats().drops).length > 0);
});

test("below quorum total sends fail while other messages flow, and observers do not count", async () => {
  const sim = new Simulator();
  const [a] = await form(sim, "a", { quorum: 2 });
  const watcher = sim.channel({ observer: true });
  await join(sim, watcher);
  assertEquals([a.view.primary, watcher.view.primary, watcher.view.quorum], [false, false, 2]);
  assertEquals((await failure(sim, a.send("n", 1, { delivery: "total" }), "no-quorum")).delivered, "no");
  await sim.run(a.send("n", 1, { ack: "received" }));
  const b = sim.channel({ quorum: 2 });
  await join(sim, b);
  await together(sim, a, b, watcher);
  await sim.run(a.send("n", 1, { delivery: "total", ack: "handled", until: "quorum" }));
});

test("a mistyped or impossible option is named", () => {
  const make = (options: unknown) => () => new Channel(options as never);
  assertThrows(make({ discardown: true }), TypeError, `no option "discardown": did you mean "discardOwn"?`);
  assertThrows(make({ timeouts: { suspekt: 1 } }), TypeError, `"timeouts.suspekt": did you mean "suspect"?`);
  assertThrows(make({ transport: "sctp" }), TypeError, `"transport"`);
  assertThrows(make({ quorum: -1 }), RangeError, `"quorum"`);
  assertThrows(make({ messages: { said: "text" } }), TypeError, `"messages.said"`);
  assertThrows(make({ methods: { add: { input: z.any() } } }), TypeError, `"methods.add.output"`);
  assertThrows(make({ discovery: ["127.0.0.1:1"] }), TypeError, "seeds");
  assertThrows(make({ timeouts: { heartbeat: 4000 } }), RangeError, "half");
  assertThrows(make({ meta: { big: "x".repeat(10_000) } }), RangeError, `"meta"`);
  assertThrows(make({ meta: { run() {} } }), TypeError, "run");
  assertThrows(make("chat"), TypeError, "options");
});

test("binding beyond loopback needs protection, and a failed connect can be tried again", async () => {
  const sim = new Simulator();
  const channel = sim.channel({ insecure: false });
  await failure(sim, channel.connect("test"), "insecure-bind");
  assertEquals(channel.status, "open");
  await failure(sim, channel.connect("test"), "insecure-bind");
  await assertRejects(() => channel.connect(""), TypeError, "cluster");
});

test("stats count traffic until they are reset, and describe hides the secret", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "ab");
  a.resetStats();
  b.resetStats();
  await sim.run(a.send("n", new Uint8Array(1000), { to: b.self, ack: "received" }));
  assertEquals([a.stats().sent.messages, b.stats().received.messages, a.stats().views], [1, 1, 0]);
  assert(a.stats().sent.bytes > 1000 && b.stats().received.bytes > 1000);
  const secret = "9f86d081884c7d659a2feaa0c55ad015a3bf4f1b2b0b822c";
  const description = new Channel({ secret, timeouts: { suspect: 1000 } }).describe();
  assertEquals([description.version, description.timeouts.heartbeat], [VERSION, 100]);
  assertEquals([description.transport.protection, description.discovery[0].name], [["secret"], "default"]);
  assert(!JSON.stringify(description).includes(secret));
});

test("the logger hears of views with peers' control characters escaped, and may throw", async () => {
  const sim = new Simulator();
  const lines: string[] = [];
  const info = (line: string) => {
    lines.push(line);
    throw new Error("disk full");
  };
  const [a, b] = [sim.channel({ logger: { info } }), sim.channel({ name: "\x1b[2Jevil" })];
  await join(sim, a, b);
  await together(sim, a, b);
  assert(lines.some((line) => line.includes("\\u001b[2Jevil")));
});
