import { test } from "node:test";
import { assert, assertEquals, assertStringIncludes, assertThrows } from "@std/assert";
import { readFileSync } from "node:fs";
import { expiry } from "../../examples/layer/expiry.ts";
import { type Layer, type LayerMessage, msgpack } from "../../mod.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { failure, isIdle, names } from "../channel/group.ts";
import { tap } from "../wire/tap.ts";
import { layer, say, withStacks } from "./stacks.ts";

/** Appends a byte on the way down, and insists on it on the way up. */
const suffix = (byte: number) =>
  layer(`suffix${byte}`, {
    down: (message) => void (message.payload = Uint8Array.of(...message.payload, byte)),
    up(message) {
      if (!message.changed) return;
      assertEquals(message.payload.at(-1), byte);
      message.payload = message.payload.subarray(0, -1);
    },
  });
const holds = (message: LayerMessage, value: unknown) => msgpack.decode(message.payload) === value;

test("layers change the payload in order on the way down, and undo that in reverse", async () => {
  const sim = new Simulator();
  const seen = tap(sim);
  const stack = [suffix(1), suffix(2)];
  const [a, b] = await withStacks(sim, stack, stack);
  await say(sim, a, 7, Uint8Array.of(8));
  assertEquals(seen.map(({ payload }) => [...payload]), [[7, 1, 2], [8, 1, 2]]);
  for (const { got } of [a, b]) assertEquals(got, [7, Uint8Array.of(8)]);
  assertEquals(await sim.run(a.channel.call(b.channel.self, "echo", "x")), "x");
});

test("a layer sees every way to send, in scopes too, and none of the library's own traffic", async () => {
  const sim = new Simulator();
  const downs: string[] = [];
  const ups: string[] = [];
  const into = (log: string[]) => ({ kind, scope, type, from }: LayerMessage) =>
    void log.push(`${from.name} ${kind} ${scope}:${type}`);
  const stack = [layer("spy", { down: into(downs), up: into(ups) })];
  const [{ channel: a }, { channel: b }] = await withStacks(sim, stack, stack);
  const to = b.self;
  const [scope] = [a.scope("s"), b.scope("s")];
  b.on("ask", ({ reply }) => reply("answer", 1));
  await sim.run(a.send("ask", 1, { to, ack: "handled" }));
  assert(a.trySend("try", 1, { to }));
  await sim.run(a.sendBatch("batch", [1, 2], { to }));
  await sim.run(scope.send("inner", 1, { to }));
  await sim.run(a.call(to, "echo", 1));
  await sim.run(a.flush());
  const expected = ["a message :ask", "b message :answer", "a message :try", "a message :batch", "a message :batch"];
  expected.push("a message s:inner", "a request :echo", "b response :echo");
  assertEquals(downs, expected);
  assertEquals(ups.sort(), expected.sort());
});

test("each layer gets its own header, and notes reach handlers without travelling", async () => {
  const sim = new Simulator();
  const seen = tap(sim);
  const stack = ["one", "two"].map((name) =>
    layer(name, {
      down(message) {
        message.header = new Map([[name, message.notes.previous]]);
        message.notes.previous = name;
      },
      up: (message) => void (message.notes[name] = message.header),
    })
  );
  const [{ channel: a }, { channel: b }] = await withStacks(sim, stack, stack);
  const got: unknown[] = [];
  b.on("noted", ({ notes, headers }) => got.push([notes, headers]));
  b.handle("noted", (_, { notes, headers }) => got.push([notes, headers]));
  await sim.run(a.send("noted", 1, { ack: "handled", headers: { k: "v" } }));
  await sim.run(a.call(b.self, "noted", 1, { headers: { k: "v" } }));
  const expected = [{ one: new Map([["one", undefined]]), two: new Map([["two", "one"]]) }, { k: "v" }];
  assertEquals(got, [expected, expected]);
  assertEquals(Object.keys(seen[0].flags).sort(), ["ack", "layers"]);
});

test("a dropped message is counted, costs no credit, and whoever waits for it is told", async () => {
  const sim = new Simulator();
  const dropIf = (value: string) => (message: LayerMessage) => void (holds(message, value) && message.drop());
  const stack = [layer("sieve", { down: dropIf("down"), up: dropIf("up") })];
  const [a, b] = await withStacks(sim, stack, stack);
  await say(sim, a, "down", "up", "kept");
  assertEquals(b.got, ["kept"]);
  assertEquals([a, b].map(({ channel }) => channel.stats().layers.sieve.dropped), [2, 1]);
  await failure(sim, a.channel.send("m", "down", { ack: "received" }), "dropped");
  const [result] = await sim.run(a.channel.send("m", "up", { ack: "received", to: b.channel.self }));
  assertEquals(result.status === "error" && result.error.code, "dropped");
  b.channel.handle("prefix", (input) => String(input).slice(1));
  for (const [input, delivered] of [["down", "no"], ["up", "no"], ["_down", "yes"], ["_up", "yes"]]) {
    assertEquals((await failure(sim, a.channel.call(b.channel.self, "prefix", input), "dropped")).delivered, delivered);
  }
  await sim.until(() => isIdle(a.channel) && isIdle(b.channel));
});

test("a layer that throws fails that message alone", async () => {
  const sim = new Simulator();
  const throwIf = (value: string) => (message: LayerMessage) => assert(!holds(message, value), "not that one");
  const stack = [layer("picky", { down: throwIf("down"), up: throwIf("up") })];
  const [a, b] = await withStacks(sim, stack, stack);
  const error = await failure(sim, a.channel.send("m", "down"), "layer-failed");
  assertStringIncludes(error.message, `The layer "picky" failed in down: not that one`);
  await failure(sim, a.channel.sendBatch("m", [0, "down"]), "layer-failed");
  await sim.run(a.channel.sendBatch("m", [1, "up", 2]));
  await failure(sim, a.channel.call(b.channel.self, "echo", "up"), "layer-failed");
  await say(sim, a, 3);
  assertEquals(b.got, [1, 2, 3]);
  assertEquals(b.invalid.map(({ code }) => code), ["layer-failed", "layer-failed"]);
  assertEquals(b.channel.stats().layers.picky.failed, 2);
});

test("a hook that is async, or leaves something that cannot travel, fails its message", async () => {
  const faults: [NonNullable<ReturnType<Layer["start"]>["down"]>, string][] = [
    [() => Promise.reject(new Error("late")), "layer-failed"],
    [(message) => void (message.payload = "text" as never), "layer-failed"],
    [(message) => void (message.header = () => {}), "invalid-data"],
    [(message) => void (message.header = new Uint8Array(70_000)), "too-large"],
  ];
  for (const [down, code] of faults) {
    const sim = new Simulator();
    const [a] = await withStacks(sim, [layer("faulty", { down })]);
    await failure(sim, a.channel.send("m", 1), code);
  }
});

test("a layer may send while it handles a message", async () => {
  const sim = new Simulator();
  const audit = layer("audit", { down: (message) => void (holds(message, "first") && a.channel.send("m", "audit")) });
  const [a] = await withStacks(sim, [audit]);
  await say(sim, a, "first");
  assertEquals(a.got, ["audit", "first"]);
});

test("around wraps each handler, the first layer innermost", async () => {
  const sim = new Simulator();
  const log: string[] = [];
  const wrap = (name: string) => layer(name, { around: (_, handler) => (log.push(name), handler()) });
  const [a] = await withStacks(sim, [wrap("first"), wrap("second")]);
  await say(sim, a, 1);
  assertEquals(await sim.run(a.channel.call(a.channel.self, "echo", 2)), 2);
  assertEquals([log, a.got], [["second", "first", "second", "first"], [1]]);
});

test("a layer starts with each connection, hears of views before watchers, and is stopped", async () => {
  const sim = new Simulator();
  const log: string[] = [];
  const listener: Layer = {
    name: "listener",
    local: true,
    start({ self }) {
      log.push(`start ${self.name}`);
      return { view: ({ members }) => void log.push(names(members)), stop: () => void log.push("stop") };
    },
  };
  const [a, b] = await withStacks(sim, [listener], []);
  a.channel.watch("view", () => log.push("watcher"));
  await sim.run(b.channel.close());
  await sim.until(() => log.includes("watcher"));
  await sim.run(a.channel.disconnect());
  await sim.run(a.channel.connect("test"));
  assertEquals(log, ["start a", "a", "ab", "a", "watcher", "stop", "start a", "a", "watcher"]);
  assertEquals([a.errors, b.errors], [[], []]);
});

test("a layer that cannot start fails connect, stops those before it, and frees the port", async () => {
  const sim = new Simulator();
  let stops = 0;
  let broken = true;
  const flaky: Layer = { name: "flaky", start: () => (assert(!broken, "no key"), {}) };
  const channel = sim.channel({ layers: [layer("sound", { stop: () => void stops++ }), flaky] });
  assertStringIncludes((await failure(sim, channel.connect("test"), "layer-failed")).message, "no key");
  assertEquals(stops, 1);
  broken = false;
  await sim.run(channel.connect("test"));
});

test("members whose stacks differ are told so, and nobody reads a payload that it cannot undo", async () => {
  const sim = new Simulator();
  const [a, bare, reversed] = await withStacks(sim, [suffix(1), suffix(2)], [], [suffix(2), suffix(1)]);
  assertEquals(a.errors.map(({ code }) => code), ["layer-mismatch", "layer-mismatch"]);
  assertStringIncludes(bare.errors[0].message, `a has the layers ["suffix1","suffix2"], and this member has []`);
  await say(sim, a, 1);
  for (const { got, invalid } of [bare, reversed]) {
    assertEquals([got, invalid.map(({ code }) => code)], [[], ["layer-mismatch"]]);
    assertStringIncludes(invalid[0].message, `give every member the same "layers"`);
  }
  await failure(sim, bare.channel.call(a.channel.self, "echo", 1), "layer-mismatch");
  await say(sim, bare, 2);
  assertEquals(a.got, [1, 2]);
});

test("a stack with two layers of one name, or with something else in it, is refused", () => {
  const sim = new Simulator();
  assertThrows(() => sim.channel({ layers: [suffix(1), suffix(1)] }), TypeError, "same name");
  assertThrows(() => sim.channel({ layers: [suffix as never] }), TypeError, "expected a layer");
});

test("without layers a message carries and gets nothing for them", async () => {
  const sim = new Simulator();
  const seen = tap(sim);
  const [a, b] = await withStacks(sim, [], []);
  let noted: unknown;
  b.channel.on("m", (message) => noted = "notes" in message);
  await say(sim, a, 1);
  assertEquals([seen[0].flags, noted, a.channel.stats().layers], [{}, false, {}]);
});

test("the example layer drops what is stale, shows in describe and stats, and has under 30 lines", async () => {
  const sim = new Simulator({ network: { delay: 10, jitter: 0 } });
  const stack = [expiry(100, () => sim.now)];
  const [a, b] = await withStacks(sim, stack, stack);
  const ages: number[] = [];
  b.channel.on("m", ({ notes }) => ages.push(Math.round(notes!.ageMs as number)));
  sim.stall(b.channel, 500);
  await say(sim, a, "stale");
  await say(sim, a, "fresh");
  assertEquals([b.got, ages], [["fresh"], [10]]);
  assertEquals(b.channel.describe().layers, [{ name: "expiry", settings: { lifetimeMs: 100 } }]);
  assertEquals(b.channel.stats().layers, { expiry: { dropped: 1, fresh: 1 } });
  assert(readFileSync(new URL("../../examples/layer/expiry.ts", import.meta.url), "utf8").split("\n").length < 30);
});
