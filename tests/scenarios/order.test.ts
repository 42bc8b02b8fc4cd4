import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { Mode } from "../../src/wire/bundle.ts";
import { Stage, TRANSPORTS } from "./stage.ts";

const TOTAL = { delivery: "total" } as const;

for (const transport of TRANSPORTS) {
  test(`survivors of the sequencer deliver one sequence, over ${transport}`, async () => {
    const stage = new Stage({ transport }, { network: { jitter: 3 } });
    const [a, b, c, d] = await stage.form("abcd");
    const records = stage.steal(({ mode, sender, receiver }) => mode === Mode.order && sender === a && receiver !== c);
    for (let n = 0; n < 20; n++) {
      if (n === 10) stage.crash(a);
      for (const { recorder } of n < 10 ? [a, b, c, d] : [b, c, d]) recorder.send(TOTAL);
      await stage.sim.advance(1);
    }
    await stage.verify();
    assert(records.length > 0);
    assertEquals([c.got, d.got], [b.got, b.got]);
    assertEquals(b.got.filter((name) => name[0] !== "a").length, 60);
  });

  test(`two sequencers become one in a merge, over ${transport}`, async () => {
    const stage = new Stage({ transport }, { network: { jitter: 3 } });
    const actors = await stage.form("abcd");
    const [a, b, c, d] = actors;
    stage.sim.partition([a.host, b.host], [c.host, d.host]);
    await Promise.all([stage.together([a, b]), stage.together([c, d])]);
    stage.sim.heal();
    for (let afterMerge = 0; afterMerge < 10; afterMerge += Number(a.channel.view.members.length === 4)) {
      for (const { recorder } of actors) recorder.send(TOTAL);
      await stage.sim.advance(5);
    }
    await stage.verify();
    assertEquals([a.got, c.got, a.got.slice(-30)], [b.got, d.got, c.got.slice(-30)]);
  });
}

test("a sequencer that is cut off from its quorum delivers nothing, says so, and goes on with fifo", async () => {
  const stage = new Stage({ quorum: 2 });
  const [a, b, c] = await stage.form("abc");
  const errors = [];
  a.channel.watch("error", (error) => void errors.push(error.code));
  stage.sim.partition(a.host);
  a.recorder.send(TOTAL);
  a.recorder.send();
  await Promise.all([stage.together([a]), stage.together([b, c])]);
  assertEquals([a.got, errors, a.channel.view.primary], [["a1"], ["no-quorum"], false]);
  stage.sim.heal();
  await stage.verify();
});

test("an observer that loses the only voter delivers no total message by itself", async () => {
  const stage = new Stage({ quorum: 1 });
  const [a] = await stage.form("a");
  const o = stage.add("o", { observer: true });
  await stage.sim.run(o.channel.connect("play"));
  stage.crash(a);
  o.recorder.send(TOTAL);
  await stage.verify();
  assertEquals(o.got, []);
});

for (const [quorum, names, delivers] of [[2, "abc", true], ["majority", "abc", true], [3, "abcde", false]] as const) {
  test(`with a quorum of ${quorum} in ${names}, what only it and the sequencer hold is ${delivers ? "" : "not "}delivered`, async () => {
    const stage = new Stage({ quorum });
    const [a, b, ...rest] = await stage.form(names);
    await stage.sim.advance(1000);
    stage.sim.partition([a.host, b.host]);
    stage.sim.block(b.host, a.host);
    a.recorder.send(TOTAL);
    await stage.sim.advance(100);
    assertEquals([a.got, b.got, rest[0].got], [[], delivers ? ["a0"] : [], []]);
    stage.sim.heal();
    await stage.verify();
  });
}
