/** What becomes of the address of a member that has gone. */
import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { seeds } from "../../mod.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { join, names, together } from "../channel/group.ts";

const at = (host: number) => `10.0.0.${host}:7800`;

for (const transport of ["tcp", "udp"] as const) {
  const world = () => {
    const sim = new Simulator();
    async function member(name: string, host: number, seed: number) {
      const channel = sim.channel(
        { transport, discovery: seeds([at(seed)]) },
        sim.host({ name, ip: `10.0.0.${host}` }),
      );
      await join(sim, channel);
      return channel;
    }
    /** How many frames `channel` sends in `ms`. */
    async function framesIn(ms: number, channel: Awaited<ReturnType<typeof member>>) {
      const before = channel.stats().sent.frames;
      await sim.advance(ms);
      return channel.stats().sent.frames - before;
    }
    return { sim, member, framesIn };
  };

  test(`${transport}: another deployment that gets the address of a member is not merged in`, async () => {
    for (const end of ["close", "crash", "powerOff"] as const) {
      for (const gapMs of [0, 1500, 20_000]) {
        const { sim, member } = world();
        const [a, b, x] = [await member("a", 1, 1), await member("b", 2, 1), await member("x", 11, 11)];
        if (end === "close") await sim.run(b.close());
        else sim[end](b);
        await sim.advance(gapMs);
        await member("z", 2, 11);
        await sim.advance(40_000);
        assertEquals([names(a.view.members), names(x.view.members)], ["a", "xz"], `${gapMs} ms after a ${end}`);
      }
    }
  });

  test(`${transport}: nothing is sent to a member that has left`, async () => {
    const { sim, member, framesIn } = world();
    const [a, b] = [await member("a", 1, 1), await member("b", 2, 1)];
    await sim.run(b.close());
    await sim.advance(100);
    assertEquals(await framesIn(60_000, a), 0);
  });

  test(`${transport}: lost members are looked for ever less often, and a few at a time`, async () => {
    const { sim, member, framesIn } = world();
    const a = await member("a", 1, 1);
    for (let host = 2; host < 42; host += 10) {
      const visitors = [];
      for (let i = 0; i < 10; i++) visitors.push(await member(`v${host + i}`, host + i, 1));
      for (const visitor of visitors) sim.powerOff(visitor);
      await sim.until(() => a.view.members.length === 1);
    }
    await sim.advance(5000);
    assert(await framesIn(10_000, a) <= 8 * 11);
    await sim.advance(300_000);
    assert(await framesIn(60_000, a) <= 40 * 2);
  });

  test(`${transport}: the search for a lost member soon falls silent, unless discovery names its address`, async () => {
    for (const listed of [false, true]) {
      const sim = new Simulator();
      const warnings: string[] = [];
      const discovery = seeds(listed ? ["a:7800", "b:7800"] : ["a:7800"]);
      const a = sim.channel({ name: "a", transport, discovery, logger: { warn: (text) => void warnings.push(text) } });
      const b = sim.channel({ name: "b", transport, discovery, advertise: "b" });
      await join(sim, a, b);
      await together(sim, a, b);
      sim.powerOff(b);
      sim.resolve("b", []);
      await sim.advance(40_000);
      const [before, drops] = [warnings.length, JSON.stringify(a.stats().drops)];
      await sim.advance(300_000);
      const news = [warnings.length > before, JSON.stringify(a.stats().drops) !== drops];
      assertEquals(news, [listed && transport === "tcp", listed && transport === "tcp"], warnings.at(-1));
    }
  });

  test(`${transport}: a long partition heals although discovery does not see across it`, async () => {
    const { sim, member } = world();
    const [seed, b, c] = [await member("a", 1, 1), await member("b", 2, 1), await member("c", 3, 1)];
    await together(sim, seed, b, c);
    await sim.run(seed.close());
    sim.partition(b);
    await sim.advance(600_000);
    sim.heal();
    await sim.until(() => b.view.members.length === 2, { limit: 31_000 });
  });
}
