import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { byRank, Crowd } from "./crowd.ts";

test("64 members form a group, survive the loss of ten at once in at most three views, and merge", async () => {
  // Heartbeats are most of what this test costs.
  const crowd = new Crowd({ timeouts: { heartbeat: 2000 } });
  const { sim } = crowd;
  const members = byRank(await crowd.add(64));

  for (const member of members) member.resetStats();
  // The coordinator and its successors are among them. Some are missed at once, and some only by their silence.
  const lost = [...members.splice(0, 5), ...members.splice(-5)];
  lost.forEach((member, index) => index % 2 === 0 ? sim.crash(member) : sim.powerOff(member));
  await crowd.together(members);
  const views = Math.max(...members.map((member) => member.stats().views));
  assert(views <= 3, `it took ${views} views`);

  const sides = [members.slice(0, 44), members.slice(44)];
  sim.partition(...sides);
  for (const side of sides) await crowd.together(side);
  sim.heal();
  await crowd.together(members);
  const results = await sim.run(members[50].send("note", "whole again", { delivery: "total", ack: "received" }));
  assertEquals(results.map(({ status }) => status), Array(54).fill("ok"));
});

test("over TCP, members whose answers are slow are not asked again and again", async () => {
  const framesToJoin = async (delay: number) => {
    const crowd = new Crowd({ timeouts: { heartbeat: 2000 } });
    const founders = await crowd.add(4);
    for (const member of founders) member.resetStats();
    crowd.sim.filter(() => ({ delay }));
    const members = [...founders, ...await crowd.add(4, founders)];
    return members.reduce((sum, member) => sum + member.stats().sent.frames, 0);
  };
  const [quick, slow] = [await framesToJoin(1), await framesToJoin(80)];
  assert(slow < 1.5 * quick, `${slow} frames against ${quick}`);
});
