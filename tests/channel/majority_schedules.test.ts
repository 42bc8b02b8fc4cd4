/** Schedules that are aimed at G14: each holds back or loses one step of a view change. */
import { test } from "node:test";
import { join as joinPath } from "node:path";
import { pathToFileURL } from "node:url";
import { assert, assertEquals } from "@std/assert";
import { Counter, Lock } from "../../src/blocks/mod.ts";
import { bridge } from "../../src/bridge/mod.ts";
import { watch } from "../admin/watched.ts";
import { releaseRoot } from "../support/release.ts";
import { ownSeeds } from "../support/seeds.ts";
import { framesOf } from "../testing/soak/frames.ts";
import { fleet, primaries } from "./fleet.ts";
import { failure, join, names, together } from "./group.ts";

const udp = { transport: "udp" } as const;

/** Calls `act` for each packet with this step from `sender`, until the returned function is called. */
function atStep(sim, type: string, sender, act: (to: string) => unknown): () => void {
  const { ip } = sim.hostOf(sender);
  return sim.filter((packet) =>
    packet.from.host === ip && framesOf(packet).some((seen) => seen.type === type) ? act(packet.to.host) : undefined
  );
}

/** Of five, a, b and c lose d and e, and are ready for a view of three. Only a and b install it, and c is cut off. */
async function inDoubt() {
  const { sim, start } = fleet();
  const members = await start("abcde", udp);
  const [a, b, c, d, e] = members;
  await sim.run(a.counter.add());
  const stop = atStep(sim, "install", a, () => sim.partition([a, b], [c]));
  sim.partition([a, b, c], [d, e]);
  await together(sim, a, b);
  await together(sim, c);
  stop();
  return { sim, members };
}

test("a member that never learned how an attempt ended makes no second primary with the rest", async () => {
  const { sim, members } = await inDoubt();
  const [a, b, c, d, e] = members;
  sim.heal();
  sim.partition([a, b], [c, d, e]);
  await together(sim, c, d, e);
  assertEquals([primaries(members), names(d.view.missing!)], ["ab", "ab"]);
  assertEquals(await sim.run(a.counter.add()), 2);
  await failure(sim, d.counter.add(), "no-quorum");
  sim.heal();
  await together(sim, ...members);
  assertEquals(await sim.run(e.counter.add()), 3);
});

test("an attempt that one of its voters was never ready for binds nobody", async () => {
  const { sim, start } = fleet();
  const members = await start("abcde", udp);
  const [a, b, c, d, e] = members;
  atStep(sim, "report", c, () => sim.block(a, c));
  atStep(sim, "ready", b, () => void sim.sleep(0).then(() => sim.powerOff(a)));
  sim.partition([a, b, c], [d, e]);
  await together(sim, b, c);
  assertEquals(names(b.view.missing!), "ade");
  sim.heal();
  sim.partition([b, d, e], [c]);
  await together(sim, b, d, e);
  assertEquals(primaries([b, c, d, e]), "bde");
});

test("new voters that missed the cut which elected them do not go on without the old voters' last write", async () => {
  const { sim, start } = fleet();
  const members = await start("abcde", udp);
  const [a, b, c, d, e] = members;
  const [ipOfB, ipOfC] = [b, c].map((member) => sim.hostOf(member).ip);
  // The write reaches b and c only as they fetch the cut of the next view, which a alone installs.
  const reveal = atStep(sim, "bundle", a, (to) => to === ipOfB || to === ipOfC ? "drop" : undefined);
  assertEquals(await sim.run(a.counter.add()), 1);
  const stops = [atStep(sim, "report", c, reveal), atStep(sim, "install", a, () => sim.partition([a], [b, c]))];
  sim.partition([a, b, c], [d, e]);
  await together(sim, a);
  await together(sim, b, c);
  for (const stop of stops) stop();
  assert(a.log.findLast((line) => line.includes("a, b, c")).endsWith(": a, b, c"));
  assertEquals([b.counter.value, c.counter.value], [0, 0]);
  // From a they learn that they are voters, and lose it again before they have its copy.
  const stop = atStep(sim, "bundle", a, () => "drop");
  sim.heal();
  sim.partition([a, b, c], [d, e]);
  await sim.until(() => [b, c].every(({ log }) => log.at(-1).endsWith("has a quorum")));
  sim.partition([a], [b, c]);
  stop();
  await sim.advance(15_000);
  await failure(sim, b.counter.add(), "no-quorum");
  sim.heal();
  await together(sim, ...members);
  assertEquals(await sim.run(c.counter.add()), 2);
});

test("merges that keep failing at their last step do not cost the group its quorum", async () => {
  const { sim, start } = fleet();
  const [a, b, c] = await start("abc", udp);
  sim.powerOff(c);
  sim.partition(a, b);
  await together(sim, a);
  await together(sim, b);
  const stops = [a, b].map((member) => atStep(sim, "ready", member, () => "drop"));
  sim.heal();
  await sim.advance(200_000);
  for (const stop of stops) stop();
  await together(sim, a, b);
  assertEquals(primaries([a, b]), "ab");
});

test("newcomers that close at any moment of their join take no quorum with them", async () => {
  for (let delayMs = 0; delayMs < 12; delayMs += 0.4) {
    const { sim, make, start } = fleet();
    const [a] = await start("a", { founders: 1 });
    const newcomers = [make("x"), make("y")];
    for (const channel of newcomers) channel.connect("test").catch(() => {});
    await sim.until(() => a.view.members.length > 1);
    await sim.advance(delayMs);
    await sim.run(Promise.all(newcomers.map((channel) => channel.close())));
    await together(sim, a);
    assertEquals(primaries([a]), "a", `after ${delayMs} ms`);
  }
});

test("a founder that closes at any moment of its connect leaves no group that waits for it", async () => {
  for (const step of ["report", "cut", "ready", "install"]) {
    const { sim, make, start } = fleet();
    const [a] = await start("a", { founders: 4 });
    const founders = [..."bcd"].map((name) => make(name, { founders: 4 }));
    await join(sim, founders[0], founders[1]);
    const closed = new Promise((resolve) => {
      atStep(sim, step, ["cut", "install"].includes(step) ? a : founders[2], () => {
        sim.sleep(0).then(() => resolve(Promise.all(founders.map((channel) => channel.close()))));
      });
    });
    founders[2].connect("test").catch(() => {});
    await sim.run(closed);
    await together(sim, a);
    assertEquals(names(a.view.missing!), "", step);
  }
});

test("a voter that closes between two reports of one round still stops counting", async () => {
  const { sim, make, start } = fleet();
  const [a, b, c] = await start("abc", udp);
  const stop = atStep(sim, "report", c, () => "drop");
  let reports = 0;
  atStep(sim, "report", b, () => void reports++);
  make("o", { ...udp, observer: true }).connect("test");
  await sim.until(() => reports > 0);
  const closed = b.close();
  await sim.until(() => reports > 1);
  stop();
  const from = sim.now;
  await sim.run(closed);
  assert(sim.now - from < 1000, `It took ${sim.now - from} ms`);
  assertEquals(await sim.run(a.counter.add()), 1);
});

test("all but one may leave at any step of the view change that follows a crash", async () => {
  for (const [step, sender] of [["propose", 0], ["report", 2], ["cut", 0], ["ready", 2], ["install", 0]] as const) {
    const { sim, start } = fleet();
    const members = await start("abcde");
    const [a, b, c, d, e] = members;
    await sim.run(a.counter.add());
    const stop = atStep(sim, step, members[sender], () => {
      stop();
      sim.sleep(0).then(() => [a, b, c].forEach((member) => member.close()));
    });
    sim.crash(e);
    await together(sim, d);
    assertEquals(await sim.run(d.counter.add()), 2, step);
  }
});

test("voters that leave during a transfer hand over both the state and the quorum", async () => {
  const { sim, make, start } = fleet();
  const old = await start("ab");
  for (const channel of old) channel.state("slow", { get: () => 7, set() {} });
  await sim.run(old[0].counter.add());
  await sim.advance(5000);
  const heir = make("x");
  let value;
  heir.state("slow", { get: () => 0, set: (given) => sim.sleep(800).then(() => void (value = given)) });
  const connected = heir.connect("test");
  await sim.until(() => old[0].view.members.length === 3);
  await sim.run(Promise.all([connected, ...old.map((channel) => channel.close())]));
  await together(sim, heir);
  assertEquals([value, await sim.run(heir.counter.add())], [7, 2]);
});

test("newcomers vote only once they have made the blocks that the voters have", async () => {
  const { sim, start } = fleet();
  const old = await start("ab");
  const late = [..."xyz"].map((name) => sim.channel({ name, quorum: "majority" }));
  await join(sim, ...late);
  await sim.advance(5000);
  assertEquals(await sim.run(old[0].counter.add()), 1);
  let rounds = 0;
  atStep(sim, "propose", old[0], () => void rounds++);
  await sim.advance(5000);
  assertEquals(rounds, 0);
  // They ask for no cut, and one that comes for another reason does not elect them.
  const visitor = sim.channel({ observer: true });
  await join(sim, visitor);
  await sim.run(visitor.close());
  sim.partition(old, late);
  await together(sim, ...late);
  await together(sim, ...old);
  assertEquals(primaries([...old, ...late]), "ab");
  sim.heal();
  await together(sim, ...old, ...late);
  const counters = late.map((channel) => new Counter(channel, "count"));
  await sim.advance(1000);
  for (const channel of old) sim.crash(channel);
  await together(sim, ...late);
  assertEquals(await sim.run(counters[0].add()), 2);
});

test("a block that is being retired does not keep the voters' successors from voting", async () => {
  const { sim, start } = fleet();
  const old = await start("abc");
  const heirs = [..."xyz"].map((name) => sim.channel({ name, quorum: "majority" }));
  for (const [index, heir] of heirs.entries()) {
    await join(sim, heir);
    await sim.run(old[index].close());
  }
  await together(sim, ...heirs);
  sim.crash(heirs[0]);
  await together(sim, heirs[1], heirs[2]);
  assertEquals(primaries(heirs.slice(1)), "yz");
});

test("a reset keeps what the rest hold, and two at once make one primary", async () => {
  const { sim, start } = fleet();
  const [a, b, c, d, e] = await start("abcde");
  const locks = [a, b, c, d, e].map((channel) => new Lock(channel, "lock"));
  await sim.advance(1000);
  const { token } = await sim.run(locks[0].acquire());
  await sim.run(a.counter.add(5));
  await sim.advance(100);
  for (const member of [a, b, c]) sim.crash(member);
  await together(sim, d, e);
  await sim.run(Promise.all([d.resetQuorum(), e.resetQuorum()]));
  assertEquals([await sim.run(e.counter.add()), (await sim.run(locks[4].acquire())).token > token], [6, true]);
  sim.partition(d, e);
  await sim.advance(30_000);
  assertEquals(primaries([d, e]), "d");
});

test("after a mistaken reset, the two primaries become one again", async () => {
  const { sim, start } = fleet();
  const members = await start("abc");
  const [a, b, c] = members;
  sim.partition(c);
  await together(sim, c);
  await sim.run(c.resetQuorum());
  assertEquals(primaries(members), "abc");
  sim.heal();
  await together(sim, ...members);
  await sim.advance(1000);
  sim.partition(c);
  await sim.advance(30_000);
  assertEquals([primaries(members), await sim.run(a.counter.add()), b.view.primary], ["ab", 1, true]);
});

// It is dear, so only one of the runtimes takes it.
test(
  "a group grows to 64, and shrinks to 1 by crashes and by leaves",
  { skip: ownSeeds(1, 1).length === 0 },
  async () => {
    const { sim, make, start } = fleet();
    const members = await start("ab");
    await sim.run(members[0].counter.add());
    members.push(...Array.from({ length: 62 }, (_, index) => make(`m${index}`)));
    await sim.run(Promise.all(members.slice(2).map((channel) => channel.connect("test"))));
    await sim.advance(100);
    for (const member of members.splice(1, 31)) sim.crash(member);
    await together(sim, ...members);
    const last = members.pop()!;
    await sim.run(Promise.all(members.map((member) => member.close())));
    assertEquals(await sim.run(last.counter.add()), 2);
  },
);

test("only the primary side is ready and has a site master, down to one member", async () => {
  const { sim, make } = fleet();
  const members = [..."abcd"].map((name) => make(name, { site: "lon" }));
  for (const channel of members) bridge(channel, { sites: { nyc: { token: "link" } } });
  const probes = members.map((channel) => watch(channel).probes);
  const masters = (among) => names(among.filter((it) => it.stats().relay.role === "master").map(({ self }) => self));
  const ready = () => Promise.all(probes.map(async (probe) => (await probe())[1]));
  await join(sim, ...members);
  await sim.advance(1000);
  sim.partition([members[0], members[3]], [members[1], members[2]]);
  await sim.advance(30_000);
  assertEquals([masters(members), await ready()], ["a", [200, 503, 503, 200]]);
  await sim.run(members[0].close());
  await sim.advance(1000);
  assertEquals([masters(members.slice(1)), await ready()], ["d", [503, 503, 503, 200]]);
});

/** A fleet that members of the release can join. */
async function mixedFleet() {
  const load = (path: string) => import(pathToFileURL(joinPath(releaseRoot(), path)).href);
  const [{ Channel }, blocks] = [await load("src/channel/channel.ts"), await load("src/blocks/mod.ts")];
  const { sim, start } = fleet();
  const addresses = Array.from({ length: 12 }, (_, index) => `10.0.0.${index + 1}:7800`);
  const discovery = { describe: () => ({ name: "all" }), start: () => ({ find: () => addresses }) };
  async function startReleased(name: string, options) {
    const host = sim.host({ name });
    const bind = `${host.ip}:7800`;
    const channel = new Channel({ name, discovery, bind, insecure: true, adapter: host.adapter, ...options });
    const member = Object.assign(channel, { host, counter: new blocks.Counter(channel, "count") });
    await join(sim, member);
    await sim.advance(1000);
    return member;
  }
  return { sim, startReleased, start: (names, options?) => start(names, { discovery, ...options }) };
}

test("a group moves from the release to a majority and back, by rolling restarts", async () => {
  const { sim, start, startReleased } = await mixedFleet();
  const members = [];
  for (const name of "abc") members.push(await startReleased(name, { quorum: 2 }));
  let count = 0;
  for (const name of "uvwxyz") {
    await sim.run(members.shift().close());
    members.push(name < "x" ? (await start(name))[0] : await startReleased(name, { quorum: 2 }));
    assertEquals(await sim.run(members[0].counter.add()), ++count);
    assertEquals(members[0].view.missing !== undefined, name === "w");
  }
});

test("a released observer changes nothing, also when it is the one that leads a merge", async () => {
  const { sim, start, startReleased } = await mixedFleet();
  const observer = await startReleased("o", { observer: true });
  const members = await start("abc");
  const [a, b, c] = members;
  assertEquals(await sim.run(a.counter.add()), 1);
  for (const [index, alone] of [[observer.host], [observer.host, c], [observer.host, a]].entries()) {
    sim.partition(alone);
    await sim.advance(30_000);
    assertEquals(primaries(members), ["abc", "ab", "bc"][index]);
    sim.heal();
    await together(sim, ...members, observer);
    await sim.advance(1000);
    assertEquals([primaries(members), await sim.run(b.counter.add())], ["abc", index + 2]);
  }
  await sim.run(Promise.all([a.close(), b.close()]));
  assertEquals(await sim.run(c.counter.add()), 5);
});
