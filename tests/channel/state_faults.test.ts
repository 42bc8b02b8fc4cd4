import { test } from "node:test";
import { assertEquals } from "@std/assert";
import { Simulator } from "../../src/testing/mod.ts";
import { add, adder, adders, split, totalsAfterHealing } from "./adders.ts";
import { form, join, names, together } from "./group.ts";

test("a provider that dies after its stream leaves no mix of its stream and the reader's old value", async () => {
  const sim = new Simulator();
  const [provider, reader] = ["provider", "reader"].map((name) => {
    const member = { channel: sim.channel({ name }), stream: name, value: name };
    member.channel.state("stream", {
      async *get() {
        yield new TextEncoder().encode(member.stream);
      },
      async set(stream) {
        member.stream = await new Response(stream).text();
        sim.crash(provider.channel);
      },
    });
    member.channel.state("value", { get: () => member.value, set: (value: string) => member.value = value });
    return member;
  });
  await join(sim, provider.channel, reader.channel);
  assertEquals([reader.stream, reader.value], ["provider", "provider"]);
});

test("a member that reconnects into a fresh group does not make that group's empty state beat real data", async () => {
  const sim = new Simulator();
  const [keeper, rover, fresh] = ["keeper", "rover", "fresh"].map((name) => {
    const member = { channel: sim.channel({ name }), total: 0 };
    member.channel.on("add", () => member.total++);
    member.channel.state("total", { get: () => member.total, set: (total: number) => member.total = total });
    return member;
  });
  await join(sim, keeper.channel, rover.channel);
  await sim.run(rover.channel.send("add", null, { ack: "handled" }));
  await sim.run(rover.channel.disconnect());
  sim.partition(keeper.channel);
  await join(sim, fresh.channel, rover.channel);
  await sim.until(() => fresh.total === 1);
  assertEquals(rover.total, 1);
  sim.heal();
  await together(sim, keeper.channel, rover.channel, fresh.channel);
  assertEquals([keeper.total, rover.total, fresh.total], [1, 1, 1]);
});

test("ready settles for a scope that is made at any moment of a disconnect", async () => {
  const sim = new Simulator();
  const [channel] = await form(sim, "ab");
  const readiness = [];
  channel.disconnect();
  await sim.until(() => {
    if (channel.status === "open") return true;
    readiness.push(channel.scope(`late ${readiness.length}`).ready().catch(({ code }) => code));
  });
  assertEquals((await sim.run(Promise.all(readiness), { limit: 100 })).at(-1), "not-connected");
});

test("a view from before a failed transfer is not shown on the state of a later one", async () => {
  const sim = new Simulator();
  const [a, b, c] = ["a", "b", "c"].map((name) => sim.channel({ name }));
  const seen = [];
  a.state("s", { get: () => sim.crash(a), set() {} });
  b.state("s", { get: () => "of b", set() {} });
  c.state("s", { get: () => "of c", set: (value) => seen.push(value) });
  c.watch("view", ({ members }) => seen.push(names(members)));
  await sim.run(b.connect("test"));
  await sim.run(a.connect("test"));
  await sim.run(c.connect("test", { provider: "a" }));
  await together(sim, b, c);
  assertEquals(seen, ["of b", "bc"]);
});

/** Members with two streamed states, which start as their names. The first member dies once the last has one stream. */
function withTwoStreams(sim: Simulator, ...labels: string[]) {
  const members = labels.map((name) => {
    const held = { small: name, large: name };
    const channel = sim.channel({ name });
    for (const state of ["small", "large"] as const) {
      channel.state(state, {
        async *get() {
          yield new TextEncoder().encode(held[state].padEnd(state === "large" ? 3_000_000 : 0));
        },
        async set(stream) {
          held[state] = (await new Response(stream).text()).trimEnd();
          if (name === labels.at(-1)) sim.crash(members[0].channel);
        },
      });
    }
    return { channel, held };
  });
  return members;
}

test("when the provider dies between two streams, the next provider's replace both", async () => {
  const sim = new Simulator();
  const [a, b, c] = withTwoStreams(sim, "a", "b", "c");
  await join(sim, a.channel, b.channel);
  Object.assign(b.held, { small: "b", large: "b" });
  await join(sim, c.channel);
  assertEquals(c.held, { small: "b", large: "b" });
});

test("when the only provider dies between two streams, the joiner goes on with what it has", async () => {
  const sim = new Simulator();
  const [a, b] = withTwoStreams(sim, "a", "b");
  await join(sim, a.channel, b.channel);
  assertEquals(b.held, { small: "a", large: "b" });
});

test("a value of many chunks arrives as it was captured, although its owner changes it meanwhile", async () => {
  const sim = new Simulator();
  const [a, b] = ["a", "b"].map((name) => sim.channel({ name, limits: { messageBytes: 4096 } }));
  const captured = sim.random.bytes(50_000);
  const live = captured.slice();
  let received: Uint8Array | undefined;
  a.state("blob", { get: () => (sim.sleep(0).then(() => live.fill(0)), live), set() {} });
  b.state("blob", { get: () => new Uint8Array(), set: (value) => received = value });
  await join(sim, a, b);
  assertEquals([received, live.some(Boolean)], [captured, false]);
});

test("a lone writer that is cut off wins, although the others have ordered a write that was under way", async () => {
  const sim = new Simulator();
  const [a, b, c] = await adders(sim, "abc");
  const write = (n) => c.channel.send("add", n, { delivery: "total" });
  sim.block([a.channel, b.channel], c.channel);
  await sim.run(write(1));
  await sim.until(() => a.total === 1);
  await split(sim, [a, b], [c]);
  await sim.run(write(10));
  const dropped = [];
  a.channel.watch("discarded", (discard) => dropped.push(discard));
  assertEquals([await totalsAfterHealing(sim, a, b, c), dropped], [[11, 11, 11], []]);
});

test("a copy that is replaced just as its member disconnects is reported, and counts as the winner's", async () => {
  const sim = new Simulator();
  const [a, b] = await adders(sim, "ab");
  const c = adder(sim, "c", {}, {
    set(total) {
      c.total = total;
      if (total !== 1) return;
      c.channel.disconnect();
      return sim.until(() => c.channel.status === "open");
    },
  });
  const dropped = [];
  c.channel.watch("discarded", ({ value }) => dropped.push(value));
  await join(sim, c.channel);
  await split(sim, [a, b], [c]);
  await add(sim, a, 1);
  for (const n of [10, 20, 30]) await add(sim, c, n);
  sim.heal();
  await sim.until(() => c.channel.status === "open");
  assertEquals([c.total, dropped], [1, [60]]);
  await add(sim, a, 1);
  await join(sim, c.channel);
  assertEquals([await totalsAfterHealing(sim, a, b, c), dropped], [[2, 2, 2], [60]]);
});

test("an observer is told of what it loses, since a merge function does not get its copy", async () => {
  const sim = new Simulator();
  const merging = { merge: (totals) => Math.max(...totals) };
  const [a, b] = await adders(sim, "ab", {}, merging);
  const observer = adder(sim, "o", { observer: true }, merging);
  const members = [a, b, observer];
  await join(sim, observer.channel);
  sim.partition(...members.map(({ channel }) => channel));
  const dropped = [];
  for (const [index, member] of members.entries()) {
    member.channel.watch("discarded", ({ value }) => dropped.push(value));
    await together(sim, member.channel);
    await add(sim, member, index + 1);
  }
  assertEquals([await totalsAfterHealing(sim, ...members), dropped], [[2, 2, 2], [3]]);
});
