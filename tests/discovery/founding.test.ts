/** A member founds a group only once the addresses that it was given have had their time to answer. */
import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { ciphers } from "../../adapters/ciphers.ts";
import { dns, seeds } from "../../mod.ts";
import { defaultRange } from "../../src/discovery/default_range.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { form, join } from "../channel/group.ts";
import { SECRET } from "../transport/station.ts";

const timeouts = { join: 200 };

for (const transport of ["tcp", "udp"] as const) {
  test(`${transport}: a member joins, although discovery takes longer than "timeouts.join"`, async () => {
    const sim = new Simulator({ network: { delay: 5 } });
    const [first] = await form(sim, "a", { transport });
    const find = () => sim.sleep(300).then(() => [first.self.address]);
    const late = sim.channel({ transport, timeouts, discovery: { ...seeds([]), start: () => ({ find }) } });
    await join(sim, late);
    assertEquals(late.view.members.length, 2);
  });

  test(`${transport}: a member joins, although it stands still for longer than "timeouts.join"`, async () => {
    for (let afterMs = 0; afterMs <= 20; afterMs += 2) {
      const sim = new Simulator({ network: { delay: 5 } });
      const [first] = await form(sim, "a", { transport });
      const late = sim.channel({ transport, timeouts, discovery: seeds([first.self.address]) });
      const connected = late.connect("test");
      await sim.advance(afterMs);
      sim.stall(late, 300);
      await sim.run(connected);
      assertEquals(late.view.members.length, 2, `stalled after ${afterMs} ms`);
    }
  });

  test(`${transport}: a silent address holds up the founding for "timeouts.join"`, async () => {
    const sim = new Simulator();
    const [first] = await form(sim, "a", { transport });
    const late = sim.channel({ transport, timeouts, discovery: seeds([first.self.address]) });
    sim.partition(first);
    const start = sim.now;
    await join(sim, late);
    assert(sim.now - start >= 200 && sim.now - start < 210, `${sim.now - start} ms`);
  });

  test(`${transport}: a member joins a group that is busy for nearly "timeouts.suspect"`, async () => {
    for (const secret of [undefined, SECRET]) {
      const sim = new Simulator({ ciphers });
      const old = await form(sim, "ab", { transport, secret });
      const { warnings, logger } = listen();
      for (const channel of old) sim.stall(channel, 4500);
      const late = [sim.channel({ transport, secret, logger }), sim.channel({ transport, secret })];
      await sim.run(Promise.all(late.map(async (channel) => {
        await channel.connect("test");
        assert(channel.view.members.some(({ id }) => id === old[0].self.id));
      })));
      assertEquals(warnings.filter((text) => text.includes("slow to answer")).length, 2);
    }
  });

  test(`${transport}: a process that never answers holds up the founding for "timeouts.suspect"`, async () => {
    const sim = new Simulator();
    const [first] = await form(sim, "a", { transport });
    sim.stall(first);
    const start = sim.now;
    await join(sim, sim.channel({ transport }));
    assert(sim.now - start >= 5000 && sim.now - start < 5010, `${sim.now - start} ms`);
  });

  test(`${transport}: a member that answers and then stands still is waited for`, async () => {
    for (let afterMs = 0; afterMs <= 40; afterMs += 4) {
      const sim = new Simulator({ network: { delay: 5 } });
      const [first] = await form(sim, "a", { transport });
      const late = sim.channel({ transport });
      const connected = late.connect("test");
      await sim.advance(afterMs);
      sim.stall(first, 4000);
      await sim.run(connected);
      assertEquals(late.view.members.length, 2, `stalled after ${afterMs} ms`);
    }
  });

  test(`${transport}: neither empty ports, nor another cluster, nor other newcomers are waited for long`, async () => {
    const sim = new Simulator();
    const host = sim.host();
    const member = () => sim.channel({ transport, bind: "127.0.0.1:7800-7831", discovery: defaultRange() }, host);
    const timed = async (work: Promise<unknown>) => -sim.now + (await sim.run(work), sim.now);
    assert(await timed(member().connect("one")) < 300);
    const limitMs = transport === "tcp" ? 300 : 1300;
    assert(await timed(member().connect("two")) < limitMs);
    const crowd = Array.from({ length: 6 }, member);
    assert(await timed(Promise.all(crowd.map((channel) => channel.connect("three")))) < limitMs);
    await sim.until(() => crowd.every(({ view }) => view.members.length === 6), { limit: 1100 });
  });
}

for (const [timeout, answerMs] of [[2000, 1200], [2000, 5100], [20_000, 15_000]]) {
  test(`a member joins when DNS with a timeout of ${timeout} ms answers after ${answerMs} ms`, async () => {
    const sim = new Simulator();
    const [first] = await form(sim, "a");
    const host = sim.host();
    const adapter = { ...host.adapter, lookup: () => sim.sleep(answerMs).then(() => [sim.hostOf(first).ip]) };
    const source = dns("chat", { timeout });
    const discovery = { ...source, start: (context) => source.start({ ...context, adapter }) };
    const late = sim.channel({ discovery }, host);
    await join(sim, late);
    assertEquals(late.view.members.length, 2);
  });
}

test("a source that fails is asked again, and holds up the founding for a limited time, which is logged", async () => {
  for (const [failsMs, members] of [[3000, 2], [Infinity, 1]]) {
    const sim = new Simulator();
    const [first] = await form(sim, "a", { discovery: seeds([]) });
    const { warnings, logger } = listen();
    const start = sim.now;
    const find = () => sim.now < start + failsMs ? Promise.reject(new Error("SERVFAIL")) : [first.self.address];
    const late = sim.channel({ logger, discovery: [seeds([]), { ...seeds([]), start: () => ({ find }) }] });
    await join(sim, late);
    assertEquals(late.view.members.length, members);
    assert(sim.now - start < Math.min(failsMs + 300, 5010), `${sim.now - start} ms`);
    assert(warnings.some((text) => text.includes("before founding a group")));
  }
});

test("a source that hangs does not delay the joining of a group that another source names", async () => {
  const sim = new Simulator();
  const [first] = await form(sim, "a");
  const hanging = { ...seeds([]), start: () => ({ find: () => new Promise<never>(() => {}) }) };
  const late = sim.channel({ discovery: [hanging, seeds([first.self.address])] });
  await sim.run(late.connect("test"), { limit: 50 });
  assertEquals(late.view.members.length, 2);
});

function listen() {
  const warnings: string[] = [];
  return { warnings, logger: { warn: (text: string) => void warnings.push(text) } };
}
