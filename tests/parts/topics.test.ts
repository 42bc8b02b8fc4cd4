import { test } from "node:test";
import { assert, assertEquals, assertThrows } from "@std/assert";
import { MusterError } from "../../src/base/errors.ts";
import { msgpack } from "../../src/codec/msgpack.ts";
import { Announcer } from "../../src/features/topics/announcer.ts";
import { pagesOf } from "../../src/features/topics/control.ts";
import { Subscriptions } from "../../src/features/topics/subscriptions.ts";
import { topicsAlone } from "../topics/stand_in.ts";
import { ManualClock, registryOf, rosterOf, spy, timeouts } from "./stand_ins.ts";

/** Scopes with names this long reach the limit with few topics. */
const longScope = (n: number) => `/${n}`.padEnd(60_000, "x");

test("messages wait for a newcomer's topics, and go to it unfiltered while those are late", () => {
  const { topics, peer, hear, clock, outbox } = topicsAlone();
  const wants = () => ["t", "u"].map((topic) => topics.wants(peer, "", topic));
  hear(msgpack.encode({ type: "add", scope: "", topics: ["t"] }));
  assertEquals([wants(), topics.audience("", "u")], [[true, undefined], [peer]]);
  clock.advance(timeouts.suspect);
  assertEquals([wants(), outbox.review.calls.length], [[true, true], 1]);
  hear(msgpack.encode({ type: "sync", serial: 7 }));
  assertEquals([wants(), topics.audience("", "u")], [[true, false], []]);
  assertEquals(outbox.signal.calls, [[peer.id, "topics", { type: "synced", serial: 7 }]]);
});

test("a member and its peers reach the limit at the same topic, and a peer past it is sent everything", () => {
  const { topics, peer, hear, subscriptions, peerLeaves } = topicsAlone(new Uint8Array());
  const add = (n: number) => hear(msgpack.encode({ type: "add", scope: longScope(n), topics: ["t"] }));
  const ends = [];
  const refusal = assertThrows(() => {
    for (let n = 0; n < 2000; n++) ends.push(subscriptions.add(registryOf(longScope(n)), "t"));
  }, MusterError);
  assertEquals(refusal.code, "overloaded");
  ends.forEach((_, n) => add(n));
  assertEquals([topics.stats().known, topics.wants(peer, "", "any")], [2 * ends.length, false]);
  add(ends.length);
  add(0);
  hear(msgpack.encode({ type: "sync", serial: 1 }));
  assertEquals([topics.stats().known, topics.wants(peer, "", "any")], [ends.length, true]);
  ends[0]();
  subscriptions.add(registryOf(longScope(0)), "u");
  peerLeaves();
  assertEquals(topics.audience("", "any"), []);
});

test("a newcomer that is told of a topic before the others is also told of its end", () => {
  const [clock, signalEach, subscriptions] = [new ManualClock(), spy(), new Subscriptions()];
  const announcer = new Announcer({ clock, timeouts, subscriptions, roster: rosterOf("abc"), outbox: { signalEach } });
  subscriptions.listener = (...change) => announcer.changed(...change);
  announcer.meet(["b"], true);
  const unsubscribe = subscriptions.add(registryOf(), "t");
  announcer.meet(["c"], true);
  unsubscribe();
  const toldTo = (id) => signalEach.calls.filter(([to]) => to.includes(id)).map(([, , control]) => control);
  for (const id of "bc") announcer.answered(id, toldTo(id).at(-1).serial);
  for (const id of "bc") {
    assertEquals(toldTo(id).filter(({ topics }) => topics).map(({ type }) => type), ["add", "remove"]);
  }
});

test("topics travel in pages that any member takes", () => {
  const all = Array.from({ length: 500 }, (_, n) => `${n}`.padEnd(255, "€"));
  const pages = [...pagesOf("add", "", all)];
  assertEquals(pages.flatMap(({ topics }) => topics), all);
  assert(pages.every((page) => msgpack.encode(page).length < 60 * 1024));
});
