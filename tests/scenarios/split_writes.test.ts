import { test } from "node:test";
import { assertEquals } from "@std/assert";
import { ReplicatedMap } from "../../src/blocks/mod.ts";
import { Stage } from "./stage.ts";

/** c and then b try to be first. Both writes reach everyone, but c is cut off before it hears their order from a. */
async function race(quorum) {
  const stage = new Stage({ quorum });
  const [a, b, c] = await stage.form("abc");
  const maps = [a, b, c].map(({ channel }) => new ReplicatedMap(channel, "m"));
  await stage.sim.run(Promise.all(maps.map((map) => map.ready())));
  stage.sim.block(a.host, c.host);
  const atC = maps[2].setIfAbsent("first", "c").catch(({ code, delivered }) => `${code}, delivered: ${delivered}`);
  await stage.sim.advance(10);
  const atB = await stage.sim.run(maps[1].setIfAbsent("first", "b"));
  stage.sim.partition(c.host);
  await stage.together([a, b]);
  await stage.together([c]);
  const results = { b: atB, c: await stage.sim.run(atC) };
  stage.sim.heal();
  await stage.verify();
  await stage.sim.until(() => maps.every((map) => map.get("first") === maps[0].get("first")));
  return { ...results, stored: maps[0].get("first") };
}

test("without a quorum, a write under way at a split has the result of its writer's side", async () => {
  assertEquals(await race(undefined), { b: false, c: false, stored: "c" });
});

test("with a quorum, its writer is told that it may have taken effect", async () => {
  assertEquals(await race(2), { b: false, c: "no-quorum, delivered: maybe", stored: "c" });
});
