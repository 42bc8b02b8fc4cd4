import { test } from "node:test";
import { assertEquals } from "@std/assert";
import { Simulator } from "../../src/testing/mod.ts";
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
  assertEquals(rover.total, 0);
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
