import { test } from "node:test";
import { assert, assertEquals, assertInstanceOf, assertStrictEquals, assertThrows } from "@std/assert";
import { BroadcastChannel } from "../../src/blocks/mod.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { stage } from "./stage.ts";

/** Uses nothing but the standard API, so that the runtime's own class can say what is right. */
async function standardProgram(Here, There, wait: (done: () => boolean) => Promise<void>): Promise<unknown[]> {
  const [sender, near, far, closed, other] = [
    new Here(7),
    new Here("7"),
    new There("7"),
    new There("7"),
    new There("8"),
  ];
  const log = [sender.name, sender.onmessage, sender instanceof EventTarget];
  const heard = { sender: [], near: [], far: [], closed: [], other: [] };
  for (const [name, channel] of Object.entries({ sender, near, far, closed, other })) {
    channel.onmessage = () => log.push("a handler that was replaced");
    channel.onmessage = function (event) {
      heard[name].push(event.data);
      if (!(event instanceof MessageEvent) || event.type !== "message" || this !== channel) log.push("a bad event");
    };
  }
  far.addEventListener("message", ({ data }) => log.push(`once: ${data.when.getTime()}`), { once: true });
  const value = { when: new Date(5), pattern: /a+/g, big: 2n ** 70n, bytes: Uint16Array.of(1, 2), set: new Set([NaN]) };
  const cycle = { error: new RangeError("too far") };
  cycle.self = cycle;
  for (const message of [value, cycle, "last"]) sender.postMessage(message);
  value.big = 0n;
  closed.close();
  log.push(heard.near.length);
  for (const misuse of [() => sender.postMessage(() => {}), () => closed.postMessage(1), () => sender.postMessage()]) {
    log.push(assertThrows(misuse).name);
  }
  sender.close();
  await wait(() => heard.near.length === 3 && heard.far.length === 3);
  for (const [first, second, third] of [heard.near, heard.far]) {
    log.push(first, second.self === second, second.error instanceof RangeError, second.error.message, third);
  }
  for (const channel of [near, far, other]) channel.close();
  return [...log, heard.near[0] === heard.far[0], heard.sender, heard.closed, heard.other];
}

test("a program for the standard BroadcastChannel does the same across members as on the runtime's own", async () => {
  const { sim, blocks: [Here, There] } = await stage("ab", BroadcastChannel.on);
  const ours = await standardProgram(Here, There, (done) => sim.until(done));
  const { BroadcastChannel: Own } = await import("node:worker_threads");
  const theirs = await standardProgram(Own, Own, async (done) => {
    while (!done()) await new Promise((resolve) => setTimeout(resolve));
  });
  assertEquals(ours, theirs);
  assertEquals(ours.slice(3, 8), [0, "DataCloneError", "InvalidStateError", "TypeError", "once: 5"]);
});

test("undefined and an error arrive as they left, and what cannot leave a process is a DataCloneError", async () => {
  const { sim, blocks: [a, b] } = await stage("ab", (channel) => new BroadcastChannel(channel, "news"));
  const heard = [];
  b.onmessage = ({ data }) => heard.push(data);
  a.postMessage(undefined);
  a.postMessage(new TypeError("outer"));
  assertEquals(assertThrows(() => a.postMessage(new Blob(["x"])), DOMException).name, "DataCloneError");
  await sim.until(() => heard.length === 2);
  assertStrictEquals(heard[0], undefined);
  assertInstanceOf(heard[1], TypeError);
});

test("a message that cannot be read is a messageerror", async () => {
  const { sim, blocks: [a] } = await stage("a", (channel) => new BroadcastChannel(channel, "news"));
  const peer = sim.channel();
  const scope = peer.scope("$broadcast:channels");
  await sim.run(peer.connect("test"));
  const events = [];
  a.onmessage = a.onmessageerror = ({ type }) => events.push(type);
  await sim.run(scope.send("post", ["news", "not a clone"], { ack: "handled" }));
  assertEquals(events, ["messageerror"]);
});

test("before connect a message reaches this process only, and the channel raises error", async () => {
  const sim = new Simulator();
  const channel = sim.channel();
  const [one, other] = [new BroadcastChannel(channel, "news"), new BroadcastChannel(channel, "news")];
  const seen = [];
  channel.watch("error", ({ code }) => seen.push(code));
  other.onmessage = ({ data }) => seen.push(data);
  one.postMessage("early");
  await sim.until(() => seen.length === 2);
  assert(seen.includes("early") && seen.includes("not-connected"));
});

test("what a listener throws is the channel's error, and the other listeners still hear", async () => {
  const { sim, errors, blocks: [a, b] } = await stage("ab", (channel) => new BroadcastChannel(channel, "news"));
  const heard = [];
  const removed = () => heard.push("removed");
  b.onmessage = ({ data }) => data.missing.field;
  b.addEventListener("message", { handleEvent: () => Promise.reject(new Error("later")) });
  b.addEventListener("message", removed);
  b.addEventListener("message", ({ data }) => heard.push(data));
  b.removeEventListener("message", removed);
  a.postMessage(1);
  await sim.until(() => errors.length === 2);
  assertEquals([heard, errors.map(({ code }) => code)], [[1], ["handler-failed", "handler-failed"]]);
});
