/** Members whose schemas differ, as in a rolling deploy of the user's program. */
import { test } from "node:test";
import { assertEquals, assertStringIncludes } from "@std/assert";
import { z } from "zod";
import { ReplicatedMap } from "../../src/blocks/mod.ts";
import { together } from "../channel/group.ts";
import { stage } from "./stage.ts";

/** The members have these schemas in the order in which they start. */
async function deployed(names: string, schemas, options = {}) {
  const complaints: string[] = [];
  const scene = await stage(names, (channel) => {
    channel.watch("invalid", ({ message }) => complaints.push(`${channel.self.name}: ${message}`));
    return new ReplicatedMap(channel, "stock", { value: schemas.shift() });
  }, options);
  return { ...scene, complaints };
}

const plain = z.object({ count: z.int() });
const defaulted = plain.extend({ unit: z.string().default("piece") });

test("no sale is lost or counted twice through a deploy that adds a default", async () => {
  const schemas = [plain, plain, defaulted, defaulted, defaulted];
  const { sim, channels, blocks, errors, add, settle } = await deployed("abc", schemas, { quorum: 2 });
  await sim.run(blocks[0].set("pears", { count: 100 }));
  async function sell(map) {
    for (let sold = 0; sold < 5;) {
      const before = map.get("pears");
      if (await map.compareAndSet("pears", before, { ...before, count: before.count - 1 })) sold++;
    }
  }
  for (const [round, name] of ["d", "e", undefined].entries()) {
    await settle();
    await sim.run(Promise.all(blocks.map(sell)));
    await settle();
    assertEquals(blocks.map((map) => map.get("pears").count), blocks.map(() => 85 - 15 * round));
    if (!name) break;
    await add(name);
    blocks.shift();
    await sim.run(channels.shift().close());
    await together(sim, ...channels);
  }
  assertEquals(errors, []);
});

test("compareAndSet succeeds although a write ahead of it changed only what its writer does not read", async () => {
  const { sim, blocks: [a, b], settle } = await deployed("ab", [defaulted, plain]);
  await sim.run(a.set("pears", { count: 1, unit: "kg" }));
  await settle();
  const writes = [a.set("pears", { count: 1, unit: "g" }), b.compareAndSet("pears", { count: 1 }, { count: 0 })];
  assertEquals(await sim.run(Promise.all(writes)), [undefined, true]);
  await settle();
  assertEquals(a.get("pears"), { count: 0, unit: "piece" });
});

test("an entry that lacks a new required field reads as absent, and counts as present for writes", async () => {
  const { sim, blocks: [a, b], complaints, settle } = await deployed("ab", [plain, plain.extend({ unit: z.string() })]);
  const kilo = { count: 1, unit: "kg" };
  await sim.run(b.set("pears", kilo));
  const changes = [];
  b.watch(({ kind, previous }) => changes.push([kind, previous]));
  await sim.run(a.set("pears", { count: 2 }));
  await settle();
  assertEquals([b.get("pears"), b.has("pears"), b.size, [...b], changes], [undefined, false, 0, [], [[
    "delete",
    kilo,
  ]]]);
  assertEquals(complaints.length, 1);
  assertStringIncludes(complaints[0], 'b: The value of the key "pears" in the map "stock"');
  const writes = [b.setIfAbsent("pears", kilo), b.compareAndSet("pears", undefined, kilo), b.delete("pears")];
  assertEquals(await sim.run(Promise.all(writes)), [false, false, true]);
  await settle();
  assertEquals([a.size, b.size, changes.length], [0, 0, 1]);
});

test("a loser's value that the winners' schema refuses does not stop them", async () => {
  const [narrow, wide] = [z.enum(["on"]), z.enum(["on", "off"])];
  const { sim, channels, blocks: [a, , c], errors, isolate, heal, settle } = await deployed("abc", [
    narrow,
    narrow,
    wide,
  ]);
  await sim.run(a.set("x", "on"));
  await isolate(channels[2]);
  await sim.run(Promise.all([c.set("lost", "off"), c.set("own", "off", { owned: true })]));
  await heal();
  await sim.run(a.set("y", "on"));
  await settle();
  assertEquals([[...a.keys()], [...c.keys()], errors], [["x", "y"], ["x", "own", "y"], []]);
});
