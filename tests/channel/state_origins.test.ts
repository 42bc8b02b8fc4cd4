/** A state that only some members declare, as while a new version of a program is being deployed. */
import { test } from "node:test";
import { assertEquals } from "@std/assert";
import { Simulator } from "../../src/testing/mod.ts";
import { add, adder, channelsOf, split, unite } from "./adders.ts";
import { join } from "./group.ts";

/** A member of the new version, which also keeps notes. */
function noter(sim, name, options = {}, state = {}) {
  const member = Object.assign(adder(sim, name, options, state), { notes: [], discards: [] });
  member.channel.on("note", ({ data }) => void member.notes.push(data));
  member.channel.state("notes", { get: () => member.notes, set: (notes) => void (member.notes = notes) });
  member.channel.watch("discarded", ({ state, value }) => member.discards.push([state, value]));
  return member;
}

async function deployed(options = {}, state = {}) {
  const sim = new Simulator();
  const [a, b, c] = [adder(sim, "a"), adder(sim, "b"), noter(sim, "c", options, state)];
  await join(sim, ...channelsOf([a, b, c]));
  await sim.run(a.channel.send("note", "precious", { ack: "handled" }));
  await unite(sim, a, b, c);
  return { sim, a, b, c };
}

for (const updated of [false, true]) {
  const outcome = updated ? "is reported if the new one has had updates" : "replaces one that was begun meanwhile";
  test(`a state whose only holder was cut off ${outcome}`, async () => {
    const { sim, a, b, c } = await deployed();
    await split(sim, [a, b], [c]);
    const d = noter(sim, "d");
    sim.partition(c.channel);
    await join(sim, d.channel);
    if (updated) await sim.run(d.channel.send("note", "new", { ack: "handled" }));
    sim.heal();
    await unite(sim, a, b, c, d);
    const [notes, discards] = updated ? [["new"], [["notes", ["precious"]]]] : [["precious"], []];
    assertEquals([c.notes, d.notes, c.discards, d.discards], [notes, notes, discards, []]);
  });
}

for (const trouble of ["is slow", "fails"]) {
  test(`a joiner gets a state from its only holder, whose transfer of another ${trouble}`, async () => {
    let once;
    const set = async (total) => {
      const hook = once;
      once = undefined;
      await hook?.();
      c.total = total;
    };
    let c = {};
    const scene = await deployed({}, { set });
    const { sim, a, b } = scene;
    c = scene.c;
    await split(sim, [a, b], [c]);
    await add(sim, a, 1);
    once = () => trouble === "fails" ? Promise.reject(new Error("The disk is full")) : sim.sleep(2000);
    sim.heal();
    await sim.until(() => !once);
    const d = noter(sim, "d");
    await join(sim, d.channel);
    await sim.advance(3000);
    assertEquals([c.notes, d.notes, c.total, d.total], [["precious"], ["precious"], 1, 1]);
  });
}

test("an observer that alone had a state takes the one that a voter begins, and is told", async () => {
  const { sim, a, b, c } = await deployed({ observer: true });
  const d = noter(sim, "d");
  await join(sim, d.channel);
  await unite(sim, a, b, c, d);
  assertEquals([c.notes, d.notes, c.discards], [[], [], [["notes", ["precious"]]]]);
});
