import { test } from "node:test";
import { assert, assertEquals, assertStringIncludes } from "@std/assert";
import { z } from "zod";
import { serveClients } from "../../src/edge/gateway/gateway.ts";
import type { Channel } from "../../src/channel/channel.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { deferred } from "../../src/base/waiting.ts";
import { join, together } from "../channel/group.ts";
import { type Listener, Site, TOKEN } from "./site.ts";

async function say(sim: Simulator, channel: Channel, ...values: unknown[]): Promise<void> {
  for (const value of values) await sim.run(channel.send("n", value, { ack: "received" }));
}

async function hears(sim: Simulator, { log }: Listener, expected: unknown[]): Promise<void> {
  await sim.until(() => log.length >= expected.length);
  await sim.advance(100);
  assertEquals(log, expected);
}

const kinds = ({ events }: Listener) => events.map(({ kind }) => kind);
const reasonIn = ({ events }: Listener) => events.flatMap((event) => event.kind === "gap" ? event.reason : []).join();

test("a subscriber gets the multicasts of its types from its start on, and nothing else", async () => {
  const sim = new Simulator();
  const site = new Site(sim, {}, { site: "lon", meta: { private: true } });
  const [a, b] = await site.form("ab");
  await say(sim, b, "before");
  const listener = await site.listen("a");
  let id = "";
  a.on("n", (message) => id = message.id);
  await sim.run(b.send("other", 1));
  await sim.run(b.send("n", "unicast", { to: a.self, ack: "received" }));
  await sim.run(b.send("n", 1n, { headers: { k: "v" } }));
  await hears(sim, listener, [1n]);
  const message = { type: "n", data: 1n, id, headers: { k: "v" }, from: { id: b.self.id, name: "b", site: "lon" } };
  assertEquals(listener.events, [{ kind: "connected" }, { kind: "message", message }]);
});

test("it resumes at another gateway, which interleaved the senders differently, with no gap or duplicate", async () => {
  const sim = new Simulator();
  const site = new Site(sim);
  const [a, b, c] = await site.form("abc");
  const listener = await site.listen("ab");
  const [ipA, ipB, ipC] = [a, b, c].map((channel) => sim.hostOf(channel).ip);
  const late = [`${ipC}>${ipB}`, `${ipB}>${ipA}`];
  sim.filter(({ from, to }) => late.includes(`${from.host}>${to.host}`) ? { delay: 1000 } : undefined);
  await sim.run(Promise.all([b.send("n", "b1"), c.send("n", "c1")]));
  await hears(sim, listener, ["c1"]);
  site.crash("a");
  await hears(sim, listener, ["c1", "b1"]);
  await say(sim, c, "c2");
  await hears(sim, listener, ["c1", "b1", "c2"]);
  assertEquals(kinds(listener), ["connected", "message", "disconnected", "connected", "message", "message"]);
});

test("gateways that start while the client is away know what it missed, also after the first has gone", async () => {
  const sim = new Simulator();
  const site = new Site(sim);
  const [a] = await site.form("a");
  const listener = await site.listen("ac");
  await say(sim, a, 1);
  await hears(sim, listener, [1]);
  site.cut("a", "down");
  await say(sim, a, 2);
  const [b, c] = [site.add("b"), sim.channel({ name: "c" })];
  await join(sim, b, c);
  await say(sim, b, 3);
  site.crash("a");
  await together(sim, b, c);
  site.serve("c", c);
  await say(sim, b, 4);
  await hears(sim, listener, [1, 2, 3, 4]);
});

test("a gateway that goes silent is left for another", async () => {
  const sim = new Simulator();
  const site = new Site(sim);
  const [, b] = await site.form("ab");
  const listener = await site.listen("ab");
  site.gateways.get("a")!.state = "silent";
  await say(sim, b, 1);
  await hears(sim, listener, [1]);
  const [, broken] = listener.events;
  assertStringIncludes(broken.kind === "disconnected" ? broken.error.message : "", "silent for 12000 ms");
});

test("a subscription outlasts its responses, its gateway's memory of senders, and others' traffic unnoticed", async () => {
  const sim = new Simulator();
  const site = new Site(sim, { history: 10_000, limits: { historyBytes: 20_000 } });
  const [a] = await site.form("a");
  const listener = await site.listen("a");
  for (const quietMs of [9000, 19_000, 29_000, 31_000, 100_000]) {
    await say(sim, a, quietMs);
    await sim.advance(quietMs);
  }
  for (let i = 0; i < 100; i++) await sim.run(a.send("other", new Uint8Array(1000)).then(() => sim.sleep(5)));
  assert(site.asked.length > 10);
  assertEquals(kinds(listener), ["connected", ...Array(5).fill("message")]);
  site.cut("a");
  await say(sim, a, "last");
  await hears(sim, listener, [9000, 19_000, 29_000, 31_000, 100_000, "last"]);
});

test("a client that was away for too long, or missed too much, is told of the gap and goes on", async () => {
  for (const [awayMs, missed, reason] of [[11_000, 1, `"history"`], [0, 30, `"historyBytes"`]] as const) {
    const sim = new Simulator();
    const site = new Site(sim, { history: 10_000, limits: { historyBytes: 4096 } });
    const [a] = await site.form("a");
    const listener = await site.listen("a");
    site.cut("a", "down");
    await say(sim, a, ...Array(missed).fill("missed"));
    await sim.advance(awayMs);
    site.cut("a", "up");
    await hears(sim, listener, ["gap"]);
    await say(sim, a, "next");
    await hears(sim, listener, ["gap", "next"]);
    assertStringIncludes(reasonIn(listener), reason);
  }
});

test("a restart of every gateway is a gap, and so is a merge after a partition", async () => {
  const sim = new Simulator();
  const site = new Site(sim);
  const [a] = await site.form("a");
  const listener = await site.listen("ab");
  await sim.run(a.disconnect());
  await join(sim, a);
  await hears(sim, listener, ["gap"]);
  const b = site.add("b");
  await join(sim, b);
  sim.partition(a, b);
  await Promise.all([together(sim, a), together(sim, b)]);
  await say(sim, b, "unheard");
  sim.heal();
  await hears(sim, listener, ["gap", "gap"]);
  site.cut("a", "down");
  await say(sim, b, "heard");
  await hears(sim, listener, ["gap", "gap", "heard"]);
});

test("after a gap nothing comes twice, although the new gateway is behind the old", async () => {
  const sim = new Simulator();
  const site = new Site(sim);
  const [a] = await site.form("a");
  const b = sim.channel({ name: "b" });
  site.serve("b", b, serveClients(b, { grants: { web: { token: TOKEN, subscribe: ["n"] } } }));
  await join(sim, b);
  const listener = await site.listen("ab");
  sim.filter(({ to }) => to.host === sim.hostOf(b).ip ? { delay: 2000 } : undefined);
  await sim.run(a.send("n", 1));
  await hears(sim, listener, [1]);
  site.cut("a", "down");
  await hears(sim, listener, [1, "gap"]);
  site.cut("b");
  await say(sim, a, 2);
  await hears(sim, listener, [1, "gap", 2]);
});

test("a message that was overtaken while the client changed gateways is a gap", async () => {
  const sim = new Simulator();
  const site = new Site(sim, {}, { transport: "udp" });
  const [a, , c] = await site.form("abc");
  const listener = await site.listen("ab");
  const holdsFirst = (bytes: Uint8Array) => new TextDecoder().decode(bytes).includes("first");
  sim.filter(({ to, bytes }) => to.host === sim.hostOf(a).ip && holdsFirst(bytes) ? "drop" : undefined);
  await sim.run(c.send("n", "first"));
  await sim.advance(1);
  await sim.run(c.send("n", "second", { delivery: "unordered" }));
  await hears(sim, listener, ["second"]);
  site.crash("a");
  await hears(sim, listener, ["second", "gap"]);
});

test("a slow client is dropped, and delays neither the sender nor another client", async () => {
  const elapsed = [];
  for (const isSlow of [false, true]) {
    const sim = new Simulator({ network: { jitter: 0, splitting: 0 } });
    const site = new Site(sim, { limits: { historyBytes: 100_000, subscriptions: 2 } }, {
      limits: { windowBytes: 4096 },
    });
    const [, b] = await site.form("ab");
    const [slow, quick] = [await site.listen("a"), await site.listen("a")];
    const pause = deferred();
    if (isSlow) slow.pause = pause.promise;
    const startedAt = sim.now;
    await say(sim, b, ...Array(200).fill("x".repeat(1000)));
    elapsed.push(Math.round(sim.now - startedAt));
    await hears(sim, quick, Array(200).fill("x".repeat(1000)));
    if (!isSlow) continue;
    // Its place is free before it has noticed anything.
    await sim.run((await site.listen("a")).subscription.return());
    pause.resolve();
    await sim.until(() => slow.log.includes("gap"));
    assert(slow.log.length < 10);
  }
  assertEquals(elapsed[1], elapsed[0]);
});

test("a client resumes from a journal that is full and moving", async () => {
  const sim = new Simulator();
  const site = new Site(sim, { limits: { historyBytes: 100_000 } });
  const [a] = await site.form("a");
  const listener = await site.listen("a");
  const sent = Array.from({ length: 1000 }, (_, n) => n);
  for (const n of sent) {
    if (n === 500) site.cut("a");
    await sim.run(a.send("n", n).then(() => sim.sleep(0.9)));
  }
  await hears(sim, listener, sent);
  assertEquals(site.asked.length, 2);
});

test("a message whose parsed form cannot travel is a gap, and blocks nothing", async () => {
  const sim = new Simulator();
  const n = z.string().transform((text) => text === "odd" ? /odd/ : text);
  const site = new Site(sim, {}, { messages: { n, other: n } });
  const [a] = await site.form("a");
  const listener = await site.listen("a");
  await say(sim, a, "odd", "even");
  await hears(sim, listener, ["gap", "even"]);
  assertStringIncludes(reasonIn(listener), "RegExp");
});

test("retries back off, and ending a subscription ends its wait or its connection", async () => {
  const sim = new Simulator();
  const site = new Site(sim);
  await site.form("ab");
  const [waiting, live] = [await site.listen("a"), await site.listen("b")];
  site.cut("a", "down");
  await sim.advance(60_000);
  const retries = site.asked.length - 2;
  assert(retries >= 10 && retries <= 20, `${retries} retries`);
  assertEquals(kinds(waiting), ["connected", "disconnected"]);
  await sim.run(Promise.all([waiting.subscription.return(), live.subscription.return()]), { limit: 10 });
  const controller = new AbortController();
  const events = site.client("b").subscribe(["n"], { signal: controller.signal });
  assertEquals((await sim.run(events.next())).value, { kind: "connected" });
  const last = events.next();
  controller.abort();
  assertEquals((await sim.run(last, { limit: 10 })).done, true);
  await sim.advance(60_000);
  assertEquals([site.asked.length, site.gateways.get("b")!.open.size], [retries + 3, 0]);
});
