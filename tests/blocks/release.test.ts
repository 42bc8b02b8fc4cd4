/** Blocks that pass between the release's rules and today's, as members are upgraded and rolled back. */
import { test } from "node:test";
import { join as joinPath } from "node:path";
import { pathToFileURL } from "node:url";
import { assertEquals } from "@std/assert";
import { z } from "zod";
import * as todaysBlocks from "../../src/blocks/mod.ts";
import { Channel } from "../../src/channel/channel.ts";
import { seeds } from "../../src/discovery/seeds.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { join, together } from "../channel/group.ts";
import { releaseRoot } from "../support/release.ts";

const load = (path: string) => import(pathToFileURL(joinPath(releaseRoot(), path)).href);
const TODAY = { Channel, ...todaysBlocks };
const RELEASE = { ...await load("src/channel/channel.ts"), ...await load("src/blocks/mod.ts") };

/** What is read differs from what is stored, so the two releases' `compareAndSet` compare different things. */
const value = z.object({ cents: z.int() }).transform(({ cents }) => ({ cents, euros: cents / 100 }));

test("copies stay equal through an upgrade, a rollback and an upgrade, and then fold an old one in", async () => {
  const sim = new Simulator();
  const [members, addresses, errors] = [[], [], []];
  const discovery = { ...seeds([]), start: () => ({ find: () => addresses }) };
  const channels = () => members.map(({ channel }) => channel);

  async function start({ Channel, ReplicatedMap, Counter }) {
    const host = sim.host();
    addresses.push(`${host.ip}:7800`);
    const channel = new Channel({ adapter: host.adapter, bind: addresses.at(-1), insecure: true, discovery });
    for (const kind of ["error", "invalid"]) channel.watch(kind, ({ message }) => errors.push(message));
    const map = new ReplicatedMap(channel, "m", { value });
    members.push({ host, channel, map, counter: new Counter(channel, "c") });
    await join(sim, channel);
    await together(sim, ...channels());
  }

  let writes = 0;
  async function writeAtEach() {
    await sim.run(Promise.all(members.map(async ({ map, counter }) => {
      for (let stored = false; !stored;) {
        const before = map.get("price");
        stored = await map.compareAndSet("price", before, { cents: (before?.cents ?? 0) + 1 });
      }
      await counter.add();
    })));
    writes += members.length;
    await sim.run(Promise.all(channels().map((channel) => channel.flush())));
    const copies = members.map(({ map, counter }) => [map.get("price").cents, counter.value]);
    assertEquals([copies, errors], [members.map(() => [writes, writes]), []]);
  }

  for (const release of [RELEASE, RELEASE, RELEASE, TODAY, TODAY, TODAY, RELEASE, TODAY, TODAY, TODAY]) {
    await start(release);
    if (members.length > 3) await sim.run(members.shift().channel.close());
    await together(sim, ...channels());
    await writeAtEach();
  }

  const [first, , last] = members;
  await sim.run(last.channel.disconnect());
  for (let n = 0; n < 5; n++) await sim.run(first.counter.add());
  sim.partition(last.host);
  await join(sim, last.channel);
  await sim.run(Promise.all([last.counter.add(100), last.map.set("tip", { cents: 1 })]));
  sim.heal();
  await together(sim, ...channels());
  await sim.run(Promise.all(channels().map((channel) => channel.flush())));
  const copies = members.map(({ map, counter }) => [[...map.keys()], counter.value]);
  assertEquals([copies, errors], [members.map(() => [["price", "tip"], writes + 105]), []]);
});
