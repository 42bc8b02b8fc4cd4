import { test } from "node:test";
import { assert, assertEquals, assertInstanceOf, assertMatch, assertRejects, assertThrows } from "@std/assert";
import { z } from "zod";
import { json, RemoteError } from "../../mod.ts";
import { Actors } from "../../src/actors/mod.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { valueOf, watch } from "../admin/watched.ts";
import { failure, form } from "../channel/group.ts";
import { callEach, fleet, KEYS, keysAt } from "./fleet.ts";

/** Actors of these options at two members, made after `connect`. */
async function pair(options: (call: Actors["call"], sim: Simulator) => object, channelOptions = {}) {
  const sim = new Simulator();
  const channels = await form(sim, "ab", channelOptions);
  const both: Actors[] = channels.map((channel, index) =>
    new Actors(channel, "things", options((...given) => both[index].call(...given), sim))
  );
  await sim.advance(200);
  return { sim, channels, both, actors: both[0] };
}

test("an actor runs one call at a time across await, and keys spread evenly over the hosts", async () => {
  const { sim, members } = await fleet("abcX");
  const totals = await sim.run(
    Promise.all([0, 1, 2].flatMap(() => members.map(({ actors }) => actors.call("k", "slow", 5)))),
  );
  assertEquals(totals.sort((a, b) => a - b), Array.from(totals, (_, index) => index + 1));
  const shares = members.map((member) => keysAt(member).length);
  assert(shares.slice(0, 3).every((share) => share > 80 && share < 120) && shares[3] === 0, String(shares));
});

test("inputs and outputs are checked, and go by their method's codec", async () => {
  const shout = { input: z.string().transform((text) => `${text}!`), output: z.string().max(4), codec: json };
  const bytes = { input: z.instanceof(Uint8Array), output: z.instanceof(Uint8Array) };
  const { sim, actors } = await pair(() => ({
    methods: { shout, bytes, unanswered: shout },
    handlers: { shout: (text) => text, bytes: (bytes) => bytes.reverse() },
  }));
  assertEquals(await sim.run(actors.call("k", "shout", "hi")), "hi!");
  assertEquals(await sim.run(actors.call("k", "bytes", Uint8Array.of(1, 2))), Uint8Array.of(2, 1));
  assertEquals((await failure(sim, actors.call("k", "shout", 1), "invalid-data")).delivered, "no");
  assertEquals((await failure(sim, actors.call("k", "shout", "hello"), "invalid-data")).delivered, "yes");
  assertEquals((await failure(sim, actors.call("k", "unanswered", ""), "unknown-method")).delivered, "no");
  await assertRejects(() => actors.call("k", "shuot", ""), TypeError, "shout");
  await assertRejects(() => actors.call("", "shout", ""), TypeError, "key");
  await assertRejects(() => actors.call("k".repeat(256), "shout", ""), RangeError, "255");
  await assertRejects(() => actors.call("k", "shout", "", { timeut: 1 }), TypeError, "timeout");
  await assertRejects(() => actors.call("k", "shout", "", { from: {} }), TypeError, "from");
});

test("wrong options are refused, and leave the name free", () => {
  const channel = new Simulator().channel();
  const methods = { add: { input: z.number(), output: z.number() } };
  assertThrows(() => new Actors(channel, "x", { methods, handlers: { ad: () => 1 } }), TypeError, "add");
  assertThrows(() => new Actors(channel, "x", { handlers: { $take: () => 1 } }), TypeError, "$");
  assertThrows(() => new Actors(channel, "x", { state: z.number(), handlers: {} }), TypeError, "initial");
  assertThrows(() => new Actors(channel, "x", { storage: {} }), TypeError, "storage");
  assertThrows(() => new Actors(channel, "x", { idle: 0 }), RangeError, "idle");
  new Actors(channel, "x");
});

test("a handler's error reaches its caller as a call's does, and the actor goes on", async () => {
  const { sim, actors } = await pair(() => ({
    initial: () => ({ tries: 0 }),
    handlers: {
      fail(_, actor, { headers }) {
        throw Object.assign(new Error(`${headers.who} ${++actor.state.tries}`), { code: "sold-out" });
      },
    },
  }));
  for (const tries of [1, 2]) {
    const error = await failure(
      sim,
      actors.call("k", "fail", 0, { stack: true, headers: { who: "ann" } }),
      "handler-failed",
    );
    assertInstanceOf(error, RemoteError);
    assertEquals([error.reason, error.remoteCode, error.delivered], [`ann ${tries}`, "sold-out", "yes"]);
    assertMatch(error.remoteStack, /calls\.test/);
  }
});

test("an answer that is the state itself, and an input, are taken as they were", async () => {
  const shared = { list: [] };
  const { sim, actors } = await pair((_, sim) => ({
    initial: () => shared,
    handlers: { push: (item, { state }) => (state.list.push(item.n), state), wait: () => sim.sleep(5) },
  }));
  const item = { n: 0 };
  actors.call("k", "wait", null);
  const answers = await sim.run(
    Promise.all([1, 2, 3].map((n) => actors.call("k", "push", Object.assign(item, { n })))),
  );
  assertEquals(answers.map(({ list }) => list), [[1], [1, 2], [1, 2, 3]]);
  assertEquals(shared, { list: [] });
});

test("an actor's queue is bounded, a call that was given up never runs, and other keys go on", async () => {
  const { sim, members: [a] } = await fleet("a", { actors: { maxQueued: 3 } });
  const slow = a.actors.call("k", "slow", 1000);
  const givenUp = [1, 2, 3].map(() => a.actors.call("k", "add", 100, { timeout: 50 }).catch(({ code }) => code));
  assertEquals((await failure(sim, a.actors.call("k", "add", 100), "overloaded")).delivered, "no");
  assertEquals(await sim.run(a.actors.call("other", "add", 1), { limit: 5 }), 1);
  assertEquals(await sim.run(Promise.all(givenUp)), ["timeout", "timeout", "timeout"]);
  const late = a.actors.call("k", "add", 100, { timeout: 50 }).catch(({ code }) => code);
  assertEquals(await sim.run(Promise.all([slow, late, a.actors.call("k", "add", 1)])), [1, "timeout", 2]);
});

test("without a storage an idle actor stays if it holds something, up to the limit", async () => {
  const { sim, members: [a] } = await fleet("a", { actors: { maxActors: 3, idle: 1000 } });
  await callEach(sim, a, "add", 1, ["kept", "cleared"]);
  await sim.run(Promise.all([a.actors.call("empty", "look"), a.actors.call("cleared", "clear")]));
  assertMatch((await failure(sim, a.actors.call("fourth", "add", 1), "overloaded")).message, /maxActors/);
  await sim.advance(900);
  assertEquals(a.counts().actors, 3);
  await sim.advance(400);
  assertEquals(a.counts().actors, 1);
  assertEquals(await callEach(sim, a, "add", 1, ["kept", "cleared", "fourth"]), [2, 1, 1]);
});

test("a call waits for a first host, and says so if none comes", async () => {
  const { sim, members: [caller], add } = await fleet("X");
  const error = await failure(sim, caller.actors.call("k", "add", 1, { timeout: 100 }), "timeout");
  assertEquals(error.delivered, "no");
  assertMatch(error.message, /no member hosts/);
  const stop = new AbortController();
  const aborted = caller.actors.call("k", "add", 100, { signal: stop.signal });
  const waiting = caller.actors.call("k", "add", 1);
  stop.abort();
  await failure(sim, aborted, "aborted");
  await add("a");
  assertEquals(await sim.run(waiting), 1);
});

test("a call that comes back round fails as a deadlock, across members and past an await", async () => {
  const { sim, actors } = await pair((call, sim) => ({
    handlers: {
      pass: ([next, ...rest]) => next ? call(next, "pass", rest).catch((error) => error.code) : "end",
      async later([next, ...rest], from) {
        await sim.sleep(3);
        return next
          ? await call(next, "later", rest, { from }).catch((error) => `${error.code} ${error.delivered}`)
          : "end";
      },
    },
  }));
  const [here, there] = ["a", "b"].map((name) => KEYS.filter((key) => actors.ownerOf(key).name === name));
  const soon = (answer) => sim.run(answer, { limit: 200 });
  assertEquals(await soon(actors.call(here[0], "pass", [here[0]])), "deadlock");
  assertEquals(await soon(actors.call(here[0], "pass", [there[0], here[1], there[1], here[0]])), "deadlock");
  assertEquals(await soon(actors.call(here[0], "later", [there[0], here[0]])), "deadlock no");
  const crossed = [actors.call(here[0], "later", [there[0]]), actors.call(there[0], "later", [here[0]])];
  assert((await soon(Promise.all(crossed))).includes("deadlock no"));
  assertEquals(await soon(actors.call(here[0], "later", [there[0], here[1]])), "end");
});

test("a handler's call that merely waits for a busy actor is no deadlock", async () => {
  const { sim, actors } = await pair((call, sim) => ({
    handlers: {
      ask: (key) => call(key, "rest", 1),
      tell: (_, { key }) => void call(key, "rest", 1).then(() => told++),
      relay: (key) => call(key, "rest", 3000),
      rest: (ms) => sim.sleep(ms).then(() => ms),
    },
  }));
  let told = 0;
  const calls = [actors.call("b", "relay", "c"), actors.call("a", "ask", "b"), actors.call("d", "tell", null)];
  assertEquals(await sim.run(Promise.all(calls)), [3000, 1, undefined]);
  assertEquals(told, 1);
});

test("a state that the new owner's schema refuses fails that key alone, and is handed on as it is", async () => {
  const { sim, members: [a], add, settle } = await fleet("a");
  await sim.run(Promise.all([a.actors.call("bad", "add", 7), a.actors.call("good", "add", 1)]));
  const b = await add("b", { state: z.object({ total: z.number().max(5) }) });
  await sim.run(a.channel.close());
  assertEquals((await failure(sim, b.actors.call("bad", "add", 1), "invalid-data")).delivered, "no");
  assertEquals(await sim.run(b.actors.call("good", "add", 1)), 2);
  const c = await add("c");
  await sim.run(b.channel.close());
  await settle();
  assertEquals(await sim.run(c.actors.call("bad", "add", 1)), 8);
});

test("a state that is larger than a message moves in slices", async () => {
  const { sim, both, actors } = await pair(
    () => ({ initial: () => "", handlers: { grow: (by, actor) => (actor.state += "x".repeat(by)).length } }),
    { limits: { messageBytes: 65_536 } },
  );
  const key = KEYS.find((key) => actors.ownerOf(key).name === "b");
  await sim.run(actors.call(key, "grow", 300_000));
  await sim.run(both[1].close());
  assertEquals(await sim.run(actors.call(key, "grow", 1)), 300_001);
});

test("the status and the metrics count this member's actors, and name no key", async () => {
  const { sim, members: [a, b] } = await fleet("ab");
  const { status, metrics, get } = watch(a.channel);
  const own = keysAt(a);
  await callEach(sim, b, "add", 1);
  await sim.run(b.actors.call(own[0], "alarm", 60_000));
  b.actors.call(own[0], "hang", 1).catch(() => {});
  b.actors.call(own[0], "add", 1).catch(() => {});
  await sim.advance(10);
  const [{ moved, ...counts }] = (await status()).actors;
  const held = { hosts: 2, shards: 128, actors: own.length, alarms: 1, queued: 1, waiting: 0 };
  assertEquals(counts, { name: "sums", scope: "", ...held, calls: own.length + 3, starts: own.length });
  const text = await metrics();
  assertEquals(["actors", "actor_shards", "actor_moves_total"].map((name) => valueOf(text, `${name}{name="sums"}`)), [
    own.length,
    128,
    moved,
  ]);
  assert(!(await (await get("/status")).text()).includes("key-"));
});
