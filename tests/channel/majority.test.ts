import { test } from "node:test";
import { assert, assertEquals, assertStringIncludes, assertThrows } from "@std/assert";
import { Leader, Lock } from "../../src/blocks/mod.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { fleet, primaries } from "./fleet.ts";
import { failure, form, join, names, together } from "./group.ts";

test("the first primary view needs its founders", async () => {
  const { sim, start } = fleet();
  const [a, b] = await start("ab", { founders: 3 });
  assertStringIncludes(
    (await failure(sim, a.counter.add(), "no-quorum")).message,
    `counter "count" needs a quorum, and the view has 2 of the 3`,
  );
  const [c] = await start("c", { founders: 3 });
  assertEquals([primaries([a, b, c]), await sim.run(a.counter.add())], ["abc", 1]);
  assertThrows(() => sim.channel({ founders: 3 }), TypeError, "majority");
});

test("the quorum follows failures one at a time, down to the oldest", async () => {
  const { sim, start } = fleet();
  const members = await start("abcdef");
  for (let count = 1; members.length > 1; count++) {
    sim.crash(members.pop()!);
    await together(sim, ...members);
    assertEquals(await sim.run(members.at(-1)!.counter.add()), count);
  }
});

test("any number may leave at once, the oldest among them, and no write fails meanwhile", async () => {
  const { sim, start } = fleet();
  const members = await start("abcdefghi");
  const last = members.pop()!;
  let count = 0;
  const writing = (async () => {
    while (last.view.members.length > 1) assertEquals(await last.counter.add(), ++count);
  })();
  await sim.run(Promise.all([writing, ...members.map((member, i) => sim.sleep(i).then(() => member.close()))]));
  assertEquals(await sim.run(last.counter.add()), count + 1);
});

test("of an even split only the side with the oldest writes, leads and locks", async () => {
  const { sim, start } = fleet();
  const members = await start("abcdef");
  const leading = new Set<string>();
  for (const channel of members.toReversed()) {
    new Leader(channel, "leader", ({ signal }) => {
      leading.add(channel.self.name);
      signal.addEventListener("abort", () => leading.delete(channel.self.name));
      return new Promise(() => {});
    });
  }
  const locks = members.map((channel) => new Lock(channel, "lock"));
  await sim.advance(1000);
  sim.partition(members.slice(0, 3), members.slice(3));
  await sim.advance(30_000);
  assertEquals([primaries(members), leading.size], ["abc", 1]);
  await sim.run(locks[1].acquire());
  await failure(sim, locks[4].acquire(), "no-quorum");
  assertEquals(names(members[4].view.missing!), "abc");
  assert(members[4].log.some((line) => /^warn: No quorum.*waits for a, b, c/.test(line)));
  sim.heal();
  await together(sim, ...members);
  assertEquals(primaries(members), "abcdef");
  assert(members[4].log.some((line) => line.endsWith("has a quorum")));
});

test("newcomers give a minority no quorum", async () => {
  const { sim, make, start } = fleet();
  const [a, b, c] = await start("abc");
  const newcomers = [..."xyz"].map((name) => make(name));
  sim.partition([a, b], [c, ...newcomers]);
  await together(sim, c);
  await join(sim, ...newcomers);
  await sim.advance(10_000);
  assertEquals([primaries([a, b, c, ...newcomers]), names(newcomers[0].view.missing!)], ["ab", "ab"]);
});

test("newcomers do not vote before they have the state", async () => {
  const { sim, make, start } = fleet();
  const old = await start("ab");
  for (const channel of old) channel.state("slow", { get: () => 1, set() {} });
  await sim.advance(1000);
  const newcomers = [..."xyz"].map((name) => make(name));
  for (const channel of newcomers) channel.state("slow", { get: () => 0, set: () => sim.sleep(20_000) });
  const connecting = Promise.allSettled(newcomers.map((channel) => channel.connect("test")));
  await sim.until(() => old[0].view.members.length === 5);
  await sim.advance(1000);
  const visitor = sim.channel({ observer: true });
  await join(sim, visitor);
  await sim.run(visitor.close());
  await sim.advance(100);
  sim.partition(old, newcomers);
  await sim.run(connecting);
  await sim.advance(10_000);
  assertEquals(primaries([...old, ...newcomers]), "ab");
});

test("a rolling replacement keeps the quorum and the data", async () => {
  const { sim, start } = fleet();
  const members = await start("ab");
  for (const [index, name] of [..."cdef"].entries()) {
    await sim.run(members.shift()!.close());
    assertEquals(await sim.run(members[0].counter.add()), index + 1);
    members.push(...await start(name));
  }
});

test("when all leave together, those that meet the last of them start anew", async () => {
  for (let delayMs = 0; delayMs < 12; delayMs++) {
    const { sim, make, start } = fleet();
    const old = await start("abc");
    const [x, y] = [make("x"), make("y")];
    await sim.run(
      Promise.all([x.connect("test"), sim.sleep(delayMs).then(() => Promise.all(old.map((it) => it.close())))]),
    );
    await join(sim, y);
    await together(sim, x, y);
    assertEquals(primaries([x, y]), "xy", `after ${delayMs} ms`);
  }
});

test("a reset lets the rest go on, also through an observer, and the lost ones cannot stop them later", async () => {
  const { sim, start } = fleet();
  const [a, b, c] = await start("abc");
  await sim.run(a.counter.add(5));
  sim.crash(a);
  sim.partition(b);
  await sim.advance(600_000);
  assertEquals(primaries([b, c]), "");
  const tool = sim.channel({ observer: true });
  await join(sim, tool);
  await together(sim, c, tool);
  await sim.run(tool.resetQuorum());
  assertEquals(await sim.run(c.counter.add()), 6);
  sim.heal();
  await together(sim, b, c, tool);
  assertEquals(await sim.run(b.counter.add()), 7);
});

test("only a majority can be reset", async () => {
  const sim = new Simulator();
  const [a] = await form(sim, "a", { quorum: 2 });
  await failure(sim, a.resetQuorum(), "unsupported");
});

test("a group moves from a number to a majority by a rolling restart", async () => {
  const { sim, start } = fleet();
  const members = await start("abcde", { quorum: 3 });
  for (const [index, name] of [..."vwxyz"].entries()) {
    await sim.run(members.shift()!.close());
    members.push(...await start(name));
    assertEquals(await sim.run(members[0].counter.add()), index + 1);
  }
  assert(members[0].log.some((line) => line.includes("uses a quorum of 3")));
  await sim.run(Promise.all(members.splice(1).map((member) => member.close())));
  assertEquals(await sim.run(members[0].counter.add()), 6);
});

test("a minority that has moved to a majority founds no quorum of its own", async () => {
  const { sim, start } = fleet();
  const members = [...await start("abc", { quorum: 3 }), ...await start("yz")];
  sim.partition(members.slice(0, 3), members.slice(3));
  await sim.advance(30_000);
  assertEquals(primaries(members), "abc");
});

test("a numeric quorum that two sides could have is warned of, once", async () => {
  const { start } = fleet();
  const [a] = await start("abcde", { quorum: 2 });
  assertEquals(a.log.filter((line) => line.includes("both sides of a split")).length, 1);
});

for (const [letters, quorum, cut] of [["abcd", 3, 2], ["abcdefg", 5, 4], ["abcde", "majority", 2]] as const) {
  test(`a connected majority of ${letters.length} becomes primary, although the coordinator has lost links`, async () => {
    const { sim, start } = fleet();
    const members = await start(letters, { quorum });
    sim.partition(members[0], members.slice(cut));
    await sim.until(
      () => primaries(members) === letters.slice(1) && members[1].view.members.length === letters.length - 1,
      { limit: 40_000 },
    );
    const { id } = members[1].view;
    await sim.advance(120_000);
    assertEquals(members[1].view.id, id);
  });
}
