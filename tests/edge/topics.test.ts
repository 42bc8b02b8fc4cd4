import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import type { EdgeMessage } from "../../src/bridge/edge_mod.ts";
import { msgpack } from "../../src/codec/msgpack.ts";
import { DelimitedReader, parseFrame } from "../../src/edge/protocol.ts";
import { SubscriberStream } from "../../src/edge/gateway/subscriber_stream.ts";
import { join } from "../channel/group.ts";
import { GRANTS, TOKEN } from "./site.ts";
import { kinds, withUsers } from "./users.ts";

test("a client gets a message with a topic only if it asked for that topic, and then once", async () => {
  const { sim, site, listen, say, hears } = withUsers();
  const [, b] = await site.form("ab");
  const ann = await listen("ann", "a", "user/ann", "room/*", "room/1");
  const [bob, none] = [await listen("bob", "b", "user/bob"), await listen("bob", "a")];
  for (const topic of ["user/ann", "user/bob", "room/1", "elsewhere", undefined]) await say(b, topic, topic ?? "all");
  await sim.run(b.send("other", 0, { topic: "room/1" }));
  await sim.run(site.client("b", { token: "bob" }).send("n", "total", { topic: "room/2", delivery: "total" }));
  await hears(ann, ["user/ann", "room/1", "all", "total"]);
  assertEquals([bob.log, none.log], [["user/bob", "all"], ["all"]]);
  const topics = ann.events.flatMap((event) => event.kind === "message" ? [event.message.topic] : []);
  assertEquals(topics, ["user/ann", "room/1", undefined, "room/2"]);
});

test("a grant's clients get its topics, and none that only the gateway's application subscribes to", async () => {
  const grants = { ...GRANTS, feed: { token: "feed", subscribe: ["n"], topics: ["news/*"] } };
  const { sim, site, listen, say, hears } = withUsers({ authorize: undefined, grants });
  const [a] = await site.form("a");
  await sim.run(a.subscribe("private"));
  const [web, feed] = [await listen(TOKEN, "a"), await listen("feed", "a", "news/*")];
  for (const topic of ["private", "news/1", undefined]) await say(a, topic, topic ?? "all");
  await hears(feed, ["news/1", "all"]);
  assertEquals(web.log, ["all"]);
});

test("types and topics narrow what a gateway receives and offers", async () => {
  const { sim, site, listen } = withUsers({ grants: {}, types: ["n"], topics: ["room/*"] });
  const [a] = await site.form("a");
  assertEquals((await listen("ann", "a", "room/1")).error, undefined);
  assertEquals((await listen("ann", "a", "user/ann")).error?.status, 403);
  assertEquals(await sim.run(a.send("n", 1, { topic: "user/ann", ack: "received" })), []);
});

test("a client changes its topics and keeps its place", async () => {
  for (const sockets of [false, true]) {
    const { sim, site, listen, say, hears } = withUsers({}, sockets);
    const [a] = await site.form("a");
    const ann = await listen("ann", "a", "user/ann", "room/0");
    const expected: string[] = [];
    for (let i = 1; i <= 20; i++) {
      a.send("n", `before ${i}`, { topic: "user/ann" });
      await sim.advance(i % 4);
      ann.subscription.setTopics(["user/ann", `room/${i}`]);
      a.send("n", "left", { topic: `room/${i - 1}` });
      await say(a, `room/${i}`, `new ${i}`);
      await hears(ann, (expected.push(`before ${i}`, `new ${i}`), expected));
    }
    assertEquals(kinds(ann), ["connected"]);
    ann.subscription.setTopics(["user/bob"]);
    await sim.until(() => ann.error?.status === 403);
  }
});

test("a topic's message that a multicast overtook is still resumed at another gateway", async () => {
  const { sim, site, listen, hears } = withUsers({}, false, { transport: "udp" });
  const [a, , c] = await site.form("abc");
  const ann = await listen("ann", "ab", "room/1");
  const holds = (bytes: Uint8Array) => new TextDecoder().decode(bytes).includes("overtaken");
  sim.filter(({ to, bytes }) => to.host === sim.hostOf(a).ip && holds(bytes) ? "drop" : undefined);
  await sim.run(c.send("n", "overtaken", { topic: "room/1" }));
  await sim.advance(5);
  await sim.run(c.send("n", "multicast"));
  await hears(ann, ["multicast"]);
  site.crash("a");
  await hears(ann, ["multicast", "overtaken"]);
});

test("a new gateway has the topics' messages that were still on their way to the one that it copies", async () => {
  const { sim, site, listen, hears } = withUsers({}, false, { transport: "udp" });
  const [a] = await site.form("a");
  const sender = sim.channel({ transport: "udp" });
  await join(sim, sender);
  const ann = await listen("ann", "ab", "room/1");
  site.cut("a", "down");
  const until = sim.now + 1500;
  const holds = (bytes: Uint8Array) => new TextDecoder().decode(bytes).includes("slow");
  sim.filter(({ to, bytes }) => to.host === sim.hostOf(a).ip && holds(bytes) && sim.now < until ? "drop" : undefined);
  await sim.run(sender.send("n", "slow", { topic: "room/1" }));
  await join(sim, site.add("b"));
  await sim.run(sender.send("n", "next", { topic: "room/1" }));
  await hears(ann, ["slow", "next"]);
});

test("a message is work only for the subscribers that want it", async () => {
  const { sim, site, listen, say } = withUsers();
  const [a] = await site.form("a");
  for (let i = 0; i < 30; i++) await listen("ann", "a", `room/${i}`);
  // A subscriber that has just caught up is visited once more.
  await sim.advance(10);
  await say(a, "room/99", 0);
  const { advance } = SubscriberStream.prototype;
  const advanced = new Set<unknown>();
  SubscriberStream.prototype.advance = function () {
    advanced.add(this);
    advance.call(this);
  };
  try {
    for (const topic of ["room/3", "room/7", "room/99"]) await say(a, topic, 1);
  } finally {
    SubscriberStream.prototype.advance = advance;
  }
  assert(advanced.size === 2, `${advanced.size} subscribers were visited`);
});

test("a quiet topic's client can resume, however much has passed it by", async () => {
  const { sim, site, listen, say, hears } = withUsers({ limits: { historyBytes: 20_000 } });
  const [a] = await site.form("a");
  const ann = await listen("ann", "a", "user/ann");
  for (let i = 0; i < 100; i++) await say(a, "user/bob", new Uint8Array(1000)).then(() => sim.advance(5));
  site.cut("a");
  await say(a, "user/ann", "mine");
  await hears(ann, ["mine"]);
});

test("the gateway itself leaves out other topics, also for a client that resumes from the start", async () => {
  const { sim, site, listen, say } = withUsers();
  const [a] = await site.form("a");
  await listen("bob", "a");
  const gateways = site.gatewayList("a", { token: "ann" });
  const open = async (cursor?: object) => {
    const body = { types: ["n"], topics: ["user/ann"], cursor };
    const reader = (await sim.run(gateways.post(0, "subscribe", body, new AbortController().signal))).body!.getReader();
    const frames = new DelimitedReader(() => reader.read());
    return async () => (await sim.run(frames.next(parseFrame)))!;
  };
  const live = await open();
  const { lineage, at } = await live();
  for (const user of ["bob", "ann"]) await say(a, `user/${user}`, user);
  const resumed = await open({ lineage, at, marks: [] });
  await resumed();
  for (const { events } of [await live(), await resumed()]) {
    assertEquals(events.map((event) => (msgpack.decode(event) as { message: EdgeMessage }).message.data), ["ann"]);
  }
});
