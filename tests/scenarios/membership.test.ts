import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { seeds } from "../../src/discovery/seeds.ts";
import { Stage, SUSPECT_MS, TRANSPORTS } from "./stage.ts";

const STEPS = ["propose", "report", "cut", "ready", "install"];

for (const transport of TRANSPORTS) {
  test(`nine members that start in one instant are one group within a second, over ${transport}`, async () => {
    const stage = new Stage({ transport });
    const actors = [..."abcdefghi"].map((name) => stage.add(name));
    for (const { channel } of actors) channel.connect("play");
    await stage.together(actors, 1000);
    await stage.verify();
  });

  test(`a dead address that discovery names takes no part in the election, over ${transport}`, async () => {
    const stage = new Stage({ transport, discovery: seeds(["z:7800", "a:7800", "b:7800"]) });
    const [z] = await stage.form("z");
    stage.crash(z, "powerOff");
    const actors = [stage.add("a"), stage.add("b")];
    for (const { channel } of actors) channel.connect("play");
    await stage.together(actors, actors[0].channel.describe().timeouts.join + 500);
    assert(actors.every(({ views }) => !views.join().includes("z")));
    await stage.verify();
  });

  test(`nobody waits for a timeout when the coordinator and its successors leave together, over ${transport}`, async () => {
    const stage = new Stage({ transport });
    const [a, b, c, d, e] = await stage.form("abcde");
    for (const { recorder, channel } of [a, b, c]) {
      recorder.send();
      channel.close();
    }
    await stage.together([d, e], 200);
    assertEquals([d.got.toSorted(), d.suspects, e.suspects], [["a0", "b0", "c0"], [], []]);
    await stage.sim.until(() => [a, b, c].every(({ host }) => host.handles === 0), { limit: 1000 });
    await stage.verify();
  });

  for (const step of STEPS) {
    for (const passed of [0, 1, 2]) {
      test(`survivors stay together when the leader dies after ${passed} of "${step}", over ${transport}`, async () => {
        const stage = new Stage({ transport });
        const [a, b, c, d, e] = await stage.form("abcde");
        let seen = 0;
        const withheld = stage.steal(({ type, sender, receiver }) => {
          return type === step && [sender, receiver].includes(a) && ++seen > passed;
        });
        stage.steal(({ type, sender, receiver }) => type === "bundle" && sender === e && receiver !== c);
        for (const { recorder } of [a, b, c, d, e]) recorder.send({ delivery: "total" });
        await stage.sim.until(() => c.recorder.members[0].events.some(({ kind }) => kind === "deliver"));
        stage.crash(e);
        await stage.sim.until(() => withheld.length > 0);
        stage.crash(a);
        await stage.verify();
        assertEquals([c.views, d.views, c.got, d.got], [b.views, b.views, b.got, b.got]);
        assertEquals([b.views.at(-1), b.got.length], ["bcd", 5]);
      });
    }
  }

  test(`a process that restarts on its port before it was excluded is a new member, over ${transport}`, async () => {
    const stage = new Stage({ transport });
    const [a, b, c] = await stage.form("abc");
    const old = c.channel.self;
    stage.crash(c, "powerOff");
    a.recorder.send({ to: [old], ack: "handled" });
    const reborn = stage.add("c", {}, stage.sim.restart(c.host));
    reborn.channel.connect("play");
    await stage.sim.until(() => reborn.channel.status === "connected", { limit: 1000 });
    await stage.verify();
    assert(!b.channel.view.has(old));
    assertEquals([reborn.got, reborn.views], [[], ["abc"]]);
    assertEquals(a.recorder.members[0].events.flatMap(({ handledBy }) => handledBy ?? []), []);
  });

  test(`a stall below the timeout changes nothing, and a longer one ends in a merge, over ${transport}`, async () => {
    const stage = new Stage({ transport });
    const [a, b, c] = await stage.form("abc");
    stage.sim.stall(a.host, 0.7 * SUSPECT_MS);
    await stage.sim.advance(2 * SUSPECT_MS);
    assertEquals([a.views, b.views, a.suspects, b.suspects], [[], [], [], []]);

    stage.sim.stall(a.host);
    await stage.together([b, c], SUSPECT_MS + 1000);
    await stage.sim.advance(SUSPECT_MS);
    stage.sim.resume(a.host);
    await stage.together([a, b, c], 2000);
    assertEquals([a.suspects, a.views, b.views], [[], ["a", "bca"], ["bc", "bca"]]);
    await stage.verify();
  });

  for (const [deaf, mute] of ["ab", "ba", "bc"]) {
    test(`the view is stable while ${deaf} does not hear ${mute} for minutes, over ${transport}`, async () => {
      const stage = new Stage({ transport });
      const actors = await stage.form("abc");
      const host = (wanted) => actors.find(({ name }) => name === wanted).host;
      stage.sim.block(host(mute), host(deaf));
      await stage.sim.advance(4 * SUSPECT_MS);
      const views = actors.map(({ views }) => [...views]);
      assertEquals(views.map((list) => list.at(-1).length).sort(), [1, 2, 2]);
      const rounds = stage.observe(({ type }) => type === "propose");
      await stage.sim.advance(120_000);
      assertEquals([actors.map(({ views }) => views), rounds.length], [views, 0]);
      stage.sim.heal();
      await stage.verify();
    });
  }
}

for (const step of STEPS) {
  test(`a joiner gets in once although a "${step}" is lost and comes late`, async () => {
    const stage = new Stage();
    const [a, b] = await stage.form("ab");
    const c = stage.add("c");
    const late = stage.steal(({ type, sender, receiver }) => type === step && [sender, receiver].includes(c), 1);
    await stage.sim.run(c.channel.connect("play"), { limit: 500 });
    await stage.release(late);
    await stage.sim.advance(1000);
    await stage.verify();
    assertEquals([late.length, a.views, b.views, c.views], [1, ["abc"], ["abc"], ["abc"]]);
  });
}

for (const informed of "bcj") {
  test(`a joiner stays in when the leader dies having told only ${informed} to install`, async () => {
    const stage = new Stage({ transport: "tcp" });
    const [a, b, c] = await stage.form("abc");
    const j = stage.add("j");
    const withheld = stage.steal(({ sender, receiver }) =>
      sender === a && receiver.name !== informed && a.channel.stats().views > 3
    );
    j.channel.connect("play");
    await stage.sim.until(() => withheld.length > 0);
    stage.crash(a);
    await stage.together([b, c, j], 1000);
    await stage.verify();
    assertEquals([b.views, c.views, j.views], Array(3).fill(["abcj", "bcj"]));
  });
}

test("data that arrives before connect resolves follows the view, and can be answered", async () => {
  const stage = new Stage();
  const [a] = await stage.form("a");
  const b = stage.add("b");
  const installs = stage.steal(({ type }) => type === "install");
  a.channel.watch("view", () => void a.recorder.send());
  b.channel.on("probe", ({ from }) => b.recorder.send({ to: [from] }));
  await stage.sim.run(b.channel.connect("play"));
  await stage.verify();
  assert(installs.length > 0);
  assertEquals([b.views, b.got, a.got], [["ab"], ["a0"], ["a0", "b0"]]);
});

test("an earlier view change that arrives after a later one is ignored", async () => {
  const stage = new Stage();
  const [a, b, c, d] = await stage.form("abcd");
  const earlier = stage.observe(({ type }) => STEPS.includes(type));
  await stage.sim.run(d.channel.close());
  await stage.together([a, b, c]);
  const stale = [...earlier];
  await stage.sim.run(c.channel.close());
  await stage.together([a, b]);
  await stage.release(stale);
  b.recorder.send();
  await stage.sim.until(() => a.got.length > 0, { limit: 10 });
  await stage.verify();
  assertEquals([a.views, b.views], [["abc", "ab"], ["abc", "ab"]]);
});

test("a second crash during the view change for the first restarts the round at once", async () => {
  const stage = new Stage({ transport: "tcp" });
  const [a, b, c, d] = await stage.form("abcd");
  const reports = stage.steal(({ type, sender }) => type === "report" && sender === c);
  stage.crash(d);
  await stage.sim.until(() => reports.length > 0);
  stage.crash(c);
  await stage.together([a, b], 50);
  assertEquals(a.views, ["ab"]);
  await stage.verify();
});

test("a suspicion that is withdrawn leaves no trace", async () => {
  const stage = new Stage();
  const [a, b, c] = await stage.form("abc");
  const accusations = stage.steal(({ gossip }) => gossip?.suspects.length > 0);
  stage.sim.block(c.host, b.host);
  await stage.sim.until(() => b.suspects.length > 0);
  stage.sim.heal();
  await stage.sim.advance(0.4 * SUSPECT_MS);
  accusations.stop();
  const gossip = stage.observe(({ gossip }) => gossip);
  await stage.sim.advance(2 * SUSPECT_MS);
  assertEquals([a.views, gossip.length], [[], 0]);
  // Were the suspicion remembered, the next leader would leave its subject out.
  stage.crash(a);
  await stage.verify();
  assertEquals([b.views, c.views], [["bc"], ["bc"]]);
});

test("a member that still holds the view which the others left ends in one view with them", async () => {
  const stage = new Stage();
  const [a, b, c] = await stage.form("abc");
  const silenced = stage.steal(({ sender, type, gossip }) => sender === a || type === "hello" || gossip);
  const asking = a.recorder.send({ ack: "handled" });
  await stage.together([b, c]);
  assertEquals(a.views, []);
  silenced.stop();
  await stage.sim.run(asking, { limit: 2000 });
  await stage.verify();
  assertEquals(a.views, ["a", "bca"]);
});

test("a member that is frozen by a vanished outsider makes its own coordinator start a round", async () => {
  const stage = new Stage();
  const [a, b, c, d, e] = await stage.form("abcde");
  stage.sim.partition([a.host, b.host, c.host], [d.host, e.host]);
  await stage.together([d, e]);
  await stage.together([a, b, c]);
  stage.steal(({ type, sender, receiver }) => type === "propose" && sender === a && receiver === d);
  const reports = stage.observe(({ type, sender }) => type === "report" && sender === e);
  stage.sim.heal();
  await stage.sim.until(() => reports.length > 0);
  stage.crash(a, "powerOff");
  stage.sim.partition([b.host, c.host], [d.host, e.host]);
  e.recorder.send();
  await stage.sim.until(() => d.got.length > 0, { limit: SUSPECT_MS });
  assertEquals(e.views.at(-1), "de");
  stage.sim.heal();
  await stage.verify();
});

test("groups merge without a party that falls silent in the merge, and it follows", async () => {
  const stage = new Stage();
  const [a, b, c, d] = await stage.form("abcd");
  stage.sim.partition([a.host, b.host], c.host, d.host);
  await Promise.all([[a, b], [c], [d]].map((side) => stage.together(side)));
  const invitations = stage.steal(({ type, receiver }) => type === "propose" && receiver === d, 1);
  stage.sim.heal();
  await stage.sim.until(() => invitations.length > 0);
  stage.sim.stall(d.host);
  await stage.together([a, b, c], SUSPECT_MS);
  stage.sim.resume(d.host);
  await stage.together([a, b, c, d], SUSPECT_MS);
  await stage.verify();
});
