/** Failure detection in views that are too large for all to watch all. */
import { test } from "node:test";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { assert, assertEquals } from "@std/assert";
import { seeds } from "../../src/discovery/seeds.ts";
import { watchersOf } from "../../src/protocol/detection/watchers.ts";
import { isIdle } from "../channel/group.ts";
import { releaseRoot } from "../support/release.ts";
import { framesOf } from "../testing/soak/frames.ts";
import { byRank, Crowd } from "./crowd.ts";

const SIZE = 24;
const SECRET = "only-for-tests-7Qm2xVb9Lk4Zr8Tn1Wc6Hy3Jd5Fs0Pa";

async function large(options = {}, size = SIZE) {
  const crowd = new Crowd(options);
  const members = byRank(await crowd.add(size));
  await crowd.sim.advance(2000);
  for (const member of members) member.resetStats();
  const infos = members.map(({ self }) => ({ id: self.id, revision: 2 }));
  const strangerTo = ({ self }) =>
    members.findLast((it) => it.self !== self && !watchersOf(self.id, infos).has(it.self.id));
  const msUntil = async (...sides) => {
    const start = crowd.sim.now;
    for (const side of sides) await crowd.together(side);
    return crowd.sim.now - start;
  };
  return { crowd, sim: crowd.sim, members, strangerTo, msUntil };
}

const most = (members, read) => Math.max(...members.map((member) => read(member.stats())));
const without = (members, ...gone) => members.filter((member) => !gone.includes(member));

test("watching is mutual and bounded, and a newcomer changes only its own watchers' watchers", () => {
  const { random } = new Crowd().sim;
  const idOf = () => Array.from({ length: 16 }, () => random.integer(0, 15).toString(16)).join("");
  const members = Array.from({ length: 60 }, () => ({ id: idOf(), revision: 2 }));
  const [newcomer, ...before] = members;
  for (const { id } of before) {
    const watchers = watchersOf(id, members);
    assert(watchers.size >= 5 && watchers.size <= 8 && !watchers.has(id), `${watchers.size}`);
    for (const other of watchers) assert(watchersOf(other, members).has(id));
    if (!watchers.has(newcomer.id)) assertEquals(watchers, watchersOf(id, before));
  }
  assertEquals(watchersOf(newcomer.id, members.slice(0, 9)), undefined);
});

test("an idle member sends heartbeats only to its watchers, and keeps nothing of a multicast", async () => {
  const { sim, members } = await large();
  await sim.run(members[5].send("note", "hello"));
  await sim.advance(2000);
  assert(members.every(isIdle));
  for (const member of members) member.resetStats();
  await sim.advance(5000);
  assert(most(members, ({ sent }) => sent.frames) <= 5 * 16);
  assertEquals(most(members, ({ views, suspicions }) => views + suspicions), 0);
});

for (const [who, rank] of [["the coordinator", 0], ["another member", 11]] as const) {
  test(`when ${who} is killed, all know at once, for a few frames each`, async () => {
    const { sim, members, msUntil } = await large();
    let reports = 0;
    sim.filter((packet) => void (reports += framesOf(packet).filter(({ gossip }) => gossip).length));
    sim.crash(members[rank]);
    const rest = without(members, members[rank]);
    assert(await msUntil(rest) < 20);
    await sim.advance(100);
    // Its eight watchers tell all, and the others only their own watchers and the leader.
    assert(reports <= 8 * (SIZE - 1) + 9 * (SIZE - 9), `${reports} reports`);
  });

  test(`when ${who} hangs, it is out after "timeouts.suspect", and merges back`, async () => {
    const { sim, members, msUntil } = await large({ transport: rank ? "udp" : "tcp" });
    sim.stall(members[rank]);
    const rest = without(members, members[rank]);
    const ms = await msUntil(rest);
    assert(ms > 4400 && ms < 5200, `${ms} ms`);
    assertEquals([most(rest, ({ views }) => views), most(rest, ({ suspicions }) => suspicions)], [1, 1]);
    sim.resume(members[rank]);
    assert(await msUntil(members) < 1000);
  });
}

test("the watchers of a quiet member warn all the others", async () => {
  const { sim, members } = await large();
  const warned = new Set();
  sim.filter((packet) => void (framesOf(packet).some(({ gossip }) => gossip) && warned.add(packet.to.host)));
  sim.stall(members[11]);
  await sim.advance(3200);
  assertEquals(members.filter((member) => !warned.has(sim.hostOf(member).ip)).length, 0);
});

test("members that stall for less than the timeout stay, although all were warned of them", async () => {
  const { sim, members } = await large();
  for (const rank of [0, 7, 8]) sim.stall(members[rank], 4300);
  await sim.advance(8000);
  assertEquals(most(members, ({ views }) => views), 0);
});

for (const few of [1, 5]) {
  test(`both sides of a split that cuts off ${few} have their view after "timeouts.suspect", in one change`, async () => {
    const { sim, members, msUntil } = await large();
    const sides = [members.slice(0, -few), members.slice(-few)];
    sim.partition(...sides);
    const ms = await msUntil(...sides);
    assert(ms < 5300, `${ms} ms`);
    assertEquals(most(members, ({ views }) => views), 1);
  });
}

test("a sender that is stuck on a member which it does not watch accuses it", async () => {
  const { sim, members, strangerTo } = await large();
  const sender = members[3];
  sim.block(sender, strangerTo(sender));
  await sim.advance(6000);
  assertEquals(most(members, ({ views }) => views), 0);
  const sent = sender.send("note", "hello", { ack: "received", timeout: 20_000 });
  await sim.until(() => members[0].view.members.length === SIZE - 1, { limit: 5300 });
  await sim.run(sent);
});

test("a member whose port refuses for a moment stays, also for one that it sends no heartbeats", async () => {
  const { sim, members, strangerTo } = await large();
  const sender = members[3];
  sim.proxy(strangerTo(sender), "down");
  await sim.run(sender.send("note", "hello"));
  await sim.advance(2000);
  sim.proxy(strangerTo(sender), "up");
  await sim.advance(6000);
  assertEquals(most(members, ({ views }) => views), 0);
});

for (const transport of ["tcp", "udp"]) {
  test(`${transport}: links and keys that have lapsed from disuse come back at the next message`, async () => {
    const { sim, members } = await large({ transport, secret: SECRET, timeouts: { heartbeat: 2500 } }, 12);
    await sim.advance(70_000);
    const results = await sim.run(members[4].send("note", "hello", { ack: "received" }), { limit: 20 });
    assertEquals(results.map(({ status }) => status), Array(12).fill("ok"));
    assertEquals(most(members, ({ views }) => views), 0);
  });
}

test("beside a member of the release, all still send heartbeats to all", async () => {
  const { Channel } = await import(pathToFileURL(join(releaseRoot(), "src/channel/channel.ts")).href);
  const { crowd, sim, members } = await large({}, 14);
  const { adapter, ip } = sim.host();
  const discovery = seeds([members[0].self.address]);
  const older = new Channel({ adapter, bind: `${ip}:7800`, insecure: true, discovery });
  await sim.run(older.connect("crowd"));
  await crowd.together([...members, older]);
  older.resetStats();
  const senders = new Set();
  sim.filter((packet) => {
    if (packet.to.host === ip && framesOf(packet).some(({ type }) => type === "status")) senders.add(packet.from.host);
  });
  await sim.advance(1000);
  senders.clear();
  await sim.advance(7000);
  assertEquals(senders.size, members.length);
  assertEquals(most([older], ({ views, suspicions }) => views + suspicions), 0);
});

test("a member that keeps stalling is slower to accuse, and recovers", async () => {
  const msToSuspect = async (stalls: number, restMs: number) => {
    const { sim, members: [a, b] } = await large({}, 2);
    for (let n = 0; n < stalls; n++) {
      sim.stall(a, 1500);
      await sim.advance(1600);
    }
    await sim.advance(restMs);
    const start = sim.now;
    sim.powerOff(b);
    await sim.until(() => a.view.members.length === 1);
    return sim.now - start;
  };
  const [unwell, recovered] = [await msToSuspect(6, 0), await msToSuspect(6, 20_000)];
  assert(unwell > 7000 && unwell < 10_000 && recovered <= 5000, `${unwell} and ${recovered} ms`);
});
