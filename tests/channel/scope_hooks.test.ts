import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { Simulator } from "../../src/testing/mod.ts";
import { failure, forever, form, names } from "./group.ts";

test("a scope tells which members have it open", async () => {
  const sim = new Simulator();
  const [a, b, c] = await form(sim, "abc");
  const [ofA, ofC] = [a, c].map((channel) => channel.scope("outer").scope("inner"));
  b.scope("inner");
  assertEquals([ofA.name, ofA.cluster, ofA.timeouts.call], ["outer/inner", "test", 30_000]);
  assertEquals(names(await sim.run(ofA.members())), "ac");
  ofC.close();
  assertEquals(names(await sim.run(ofA.members())), "a");
  sim.stall(b, 1000);
  await failure(sim, ofA.members({ timeout: 100 }), "timeout");
});

test("a leave waits for its hooks, which can still call and be called", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "ab");
  const heard: unknown[] = [];
  a.handle("name", () => "a");
  b.handle("ask", (_, { from }) => b.call(from, "name", null));
  a.scope("x").beforeLeave(async () => heard.push(await sim.sleep(3000).then(() => a.call(b.self, "ask", null))));
  a.beforeLeave(() => heard.push("removed"))();
  await sim.run(a.disconnect());
  assertEquals(heard, ["a"]);
  await sim.run(a.connect("test"));
  await sim.until(() => a.view.members.length === 2);
  await sim.run(a.close());
  assertEquals(heard, ["a", "a"]);
});

test("a hook that throws or hangs is reported, and the member leaves", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "ab", { timeouts: { leave: 2000 } });
  const codes: string[] = [];
  let given: AbortSignal | undefined;
  a.watch("error", ({ code }) => codes.push(code));
  a.beforeLeave((signal) => (given = signal, forever()));
  a.beforeLeave(() => {
    throw new Error("no");
  });
  await sim.run(a.close(), { limit: 3000 });
  assertEquals(codes, ["handler-failed", "timeout"]);
  assert(given?.aborted);
  await sim.until(() => b.view.members.length === 1, { limit: 100 });
});

test("a scope's counts and discards reach its channel", () => {
  const channel = new Simulator().channel();
  const scope = channel.scope("shop").scope("carts");
  const discards: unknown[] = [];
  channel.watch("discarded", (discard) => discards.push(discard));
  const discard = { state: "carts", block: undefined, updates: 1, keys: ["ann"], value: 3 };
  scope.reportDiscard(discard);
  assertEquals(discards, [{ ...discard, scope: "shop" }]);
  scope.reportCounts(() => ({ open: 2 }));
  assertEquals(channel.stats().scopes, { "shop/carts": { open: 2 } });
  scope.close();
  assertEquals(channel.stats().scopes, undefined);
});

test("a hook with `last` starts once the others have finished", async () => {
  const sim = new Simulator();
  const [a] = await form(sim, "a");
  const order: string[] = [];
  a.beforeLeave(() => order.push("last"), { last: true });
  a.scope("x").beforeLeave(() => sim.sleep(100).then(() => order.push("slow")));
  await sim.run(a.close());
  assertEquals(order, ["slow", "last"]);
});
