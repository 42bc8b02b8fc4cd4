/** What waits for a state transfer, and what a joiner is told when it cannot have one. */
import { test } from "node:test";
import { assert, assertEquals, assertMatch } from "@std/assert";
import { z } from "zod";
import { ReplicatedMap } from "../../src/blocks/mod.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { framesOf } from "../testing/soak/frames.ts";
import { form, join, together } from "./group.ts";

const ENTRIES = 200;

/** A holder of a map that takes many chunks, and a joiner that has just entered its view. */
async function handover(options = {}) {
  const sim = new Simulator({ network: { delay: 5 } });
  const [holder, joiner] = ["holder", "joiner"].map((name) => {
    const channel = sim.channel({ name, limits: { messageBytes: 8192 }, ...options });
    const errors = [];
    channel.watch("error", (error) => errors.push(error));
    return { channel, errors, map: new ReplicatedMap(channel, "photos") };
  });
  await join(sim, holder.channel);
  await sim.run(Promise.all(Array.from({ length: ENTRIES }, (_, n) => holder.map.set(`${n}`, new Uint8Array(1000)))));
  const connected = joiner.channel.connect("test");
  await sim.until(() => holder.channel.view.members.length === 2);
  return { sim, holder, joiner, connected };
}

const codesOf = ({ errors }) => errors.map(({ code }) => code);

for (const [when, waitMs] of [["before it has begun", 0], ["half way", 250]] as const) {
  for (const leave of ["close", "disconnect"]) {
    test(`${leave} finishes the transfer that it is providing, ${when}`, async () => {
      const { sim, holder, joiner, connected } = await handover();
      await sim.advance(waitMs);
      assertEquals(joiner.map.size, 0);
      await sim.run(Promise.all([holder.channel[leave](), connected]));
      assertEquals([joiner.map.size, holder.errors, joiner.errors], [ENTRIES, [], []]);
    });
  }
}

for (const [when, waitMs] of [["before it has begun", 0], ["half way", 250]] as const) {
  test(`a joiner is told when the only holder crashes, with the transfer ${when}`, async () => {
    const { sim, holder, joiner, connected } = await handover();
    await sim.advance(waitMs);
    sim.crash(holder.channel);
    await sim.run(connected);
    assertEquals([joiner.map.size, codesOf(joiner)], [0, ["state-failed"]]);
    assertMatch(joiner.errors[0].message, /holder.*the map "photos"/);
    assertEquals(await sim.run(joiner.map.setIfAbsent("0", "restored")), true);
  });
}

test(`close waits for a transfer no longer than "timeouts.leave", and both ends are told`, async () => {
  const { sim, holder, joiner, connected } = await handover({ timeouts: { leave: 100 } });
  const closedAt = sim.now;
  await sim.run(holder.channel.close());
  assert(sim.now - closedAt < 200, `${sim.now - closedAt} ms`);
  await sim.run(connected);
  assertEquals([joiner.map.size, codesOf(holder), codesOf(joiner)], [0, ["timeout"], ["state-failed"]]);
});

test("a joiner whose provider crashes is told nothing while another member has the state", async () => {
  const { sim, holder, joiner, connected } = await handover();
  await sim.run(connected);
  const third = sim.channel({ limits: { messageBytes: 8192 } });
  const [map, errors] = [new ReplicatedMap(third, "photos"), []];
  third.watch("error", (error) => errors.push(error));
  const joined = third.connect("test");
  await sim.until(() => joiner.channel.view.members.length === 3);
  await sim.advance(250);
  assertEquals(map.size, 0);
  sim.crash(holder.channel);
  await sim.run(joined);
  assertEquals([map.size, errors], [ENTRIES, []]);
});

test("a flush waits behind a transfer, so a later call does not overtake the multicasts that it holds back", async () => {
  const sim = new Simulator();
  const [sender, receiver] = await form(sim, "sr");
  const seen = [];
  const orders = sender.scope("orders");
  orders.state("open", { get: () => [], set() {} });
  await sim.run(orders.ready());
  const joining = receiver.scope("orders");
  joining.state("open", { get: () => [], set: () => (seen.push("loading"), sim.sleep(1500)) });
  joining.on("placed", () => void seen.push("placed"));
  receiver.handle("ship", () => void seen.push("shipped"));
  await sim.until(() => seen.length > 0);
  await sim.run(orders.send("placed", 1));
  await sim.run(sender.flush());
  await sim.run(sender.call(receiver.self, "ship"));
  assertEquals(seen, ["loading", "placed", "shipped"]);
});

test("a state's own set may flush", async () => {
  const sim = new Simulator();
  const [provider, reader] = await form(sim, "pr");
  const provided = provider.scope("s");
  provided.state("n", { get: () => 7, set() {} });
  await sim.run(provided.ready());
  let held = 0;
  const scope = reader.scope("s");
  scope.state("n", { get: () => held, set: (value) => reader.flush().then(() => held = value) });
  await sim.run(scope.ready());
  assertEquals(held, 7);
});

test("a joiner that is cut off before all have reported begins its state alone, not in the group's view", async () => {
  const sim = new Simulator({ network: { delay: 5 } });
  const [a, b, joiner] = ["a", "b", "joiner"].map((name) => {
    const channel = sim.channel({ name, messages: { add: z.string() } });
    const member = { channel, list: [], errors: [] };
    channel.state("list", { get: () => member.list, set: (list) => member.list = list });
    channel.on("add", ({ data }) => void member.list.push(data));
    channel.watch("error", (error) => member.errors.push(error));
    return member;
  });
  await join(sim, a.channel, b.channel);
  await sim.run(a.channel.send("add", "first", { ack: "handled" }));
  let installed = false;
  sim.filter((packet) => void (installed ||= framesOf(packet).some(({ type }) => type === "install")));
  const connected = joiner.channel.connect("test");
  await sim.until(() => installed);
  sim.block(b.channel, joiner.channel);
  await sim.run(a.channel.send("add", "second"));
  await sim.advance(20);
  sim.partition([a.channel, b.channel], [joiner.channel]);
  await sim.run(connected);
  assertEquals([joiner.channel.view.members.length, joiner.list, codesOf(joiner)], [1, [], ["state-failed"]]);
  sim.heal();
  await together(sim, a.channel, b.channel, joiner.channel);
  await sim.until(() => joiner.list.length === 2);
});
