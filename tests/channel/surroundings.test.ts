/** What a program or its test runner may do around a channel. */
import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { Channel, seeds } from "../../mod.ts";
import { guardLogger } from "../../src/base/logger.ts";

test("the clock runs before connect, in a scope too, and does not jump at it", async () => {
  const channel = new Channel({ bind: "127.0.0.1:0", discovery: seeds([]) });
  const startMs = channel.clock.now();
  await new Promise((resolve) => channel.clock.after(2, resolve));
  await new Promise((resolve) => channel.scope("inner").clock.defer(resolve));
  assert(channel.clock.now() >= startMs + 2);
  const early = channel.clock;
  await channel.connect("test");
  const times = [early.now(), channel.clock.now(), early.now()];
  await channel.close();
  assertEquals(times, times.toSorted((a, b) => a - b));
});

test("the rejection of an asynchronous logger is handled", async () => {
  const handled = new Promise((resolve) => {
    guardLogger({ warn: () => ({ then: (_, reject) => resolve(typeof reject) }) }).warn("text");
  });
  guardLogger({ warn: () => Promise.reject(new Error("the log server is down")) }).warn("text");
  assertEquals(await handled, "function");
});

test("a timeout so small that seconds were surely meant is warned of", () => {
  const warnings = [];
  const logger = { warn: (text) => warnings.push(text) };
  new Channel({ logger, timeouts: { suspect: 100, refused: 0, overdraft: 5, join: 20 } });
  assertEquals(warnings, []);
  new Channel({ logger, timeouts: { suspect: 10, call: 60 } });
  assertEquals(warnings.map((text) => /"(.*?)".* write (\d+)/.exec(text).slice(1)), [
    ["timeouts.suspect", "10000"],
    ["timeouts.call", "60000"],
  ]);
});
