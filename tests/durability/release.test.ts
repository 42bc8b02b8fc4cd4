/** A storage that is added to a group of the release, and a rollback. */
import { test } from "node:test";
import { join as joinPath } from "node:path";
import { pathToFileURL } from "node:url";
import { assert, assertEquals } from "@std/assert";
import * as todaysBlocks from "../../src/blocks/mod.ts";
import { Channel } from "../../src/channel/channel.ts";
import { seeds } from "../../src/discovery/seeds.ts";
import { SimulatedStorage, Simulator } from "../../src/testing/mod.ts";
import { failure, join, together } from "../channel/group.ts";
import { releaseRoot } from "../support/release.ts";
import { contentsOf } from "./stage.ts";

const load = (path: string) => import(pathToFileURL(joinPath(releaseRoot(), path)).href);
const TODAY = { Channel, ...todaysBlocks };
const RELEASE = { ...await load("src/channel/channel.ts"), ...await load("src/blocks/mod.ts") };

function deployment(quorum: number | undefined) {
  const sim = new Simulator();
  const storage = new SimulatedStorage(sim);
  const [members, addresses, errors] = [[], [], []];
  const discovery = { ...seeds([]), start: () => ({ find: () => addresses }) };
  const channels = () => members.map(({ channel }) => channel);

  async function start(release) {
    const host = sim.host();
    addresses.push(`${host.ip}:7800`);
    const options = { adapter: host.adapter, bind: addresses.at(-1), insecure: true, discovery, quorum };
    const channel = new release.Channel(options);
    const stored = release === TODAY ? { storage: storage.on(host) } : undefined;
    const [map, counter] = [release.ReplicatedMap, release.Counter].map((Block) => new Block(channel, "x", stored));
    const member = { host, channel, map, counter, list: [] };
    for (const kind of ["error", "invalid"]) channel.watch(kind, ({ code }) => errors.push(code));
    channel.on("push", ({ data }) => void member.list.push(data));
    channel.state("list", { get: () => member.list, set: (list) => member.list = list, ...stored });
    members.push(member);
    await join(sim, channel);
    await together(sim, ...channels());
    return member;
  }

  /** Replaces the oldest member, and has the new one write `mark`. */
  async function replace(release, mark: string) {
    const { map, counter, channel } = await start(release);
    await sim.run(members.shift().channel.close());
    await together(sim, ...channels());
    await sim.run(Promise.all([map.set(mark, 1), counter.add(), channel.send("push", mark, { ack: "handled" })]));
  }

  async function restart() {
    await sim.advance(3000);
    for (const { host } of members.splice(0)) sim.crash(host);
    return contentsOf(await start(TODAY));
  }

  return { sim, storage, members, errors, start, replace, restart };
}

for (const quorum of [undefined, 2]) {
  test(`quorum ${quorum}: a deploy from the release that adds a storage saves what was in memory`, async () => {
    const { sim, members, errors, start, replace, restart } = deployment(quorum);
    for (let count = 0; count < 2; count++) await start(RELEASE);
    await replace(RELEASE, "a");
    await replace(TODAY, "b");
    const { message } = await failure(sim, members[1].map.saved(), "unsupported");
    assert(message.includes(members[0].channel.self.name));
    await start(TODAY);
    await sim.run(members.shift().channel.close());
    assertEquals([await restart(), errors], [["ab", 2, "ab"], []]);
  });
}

test("after a whole rollback neither copy is taken for right, until the stored one is deleted", async () => {
  const { sim, storage, members, errors, start, replace, restart } = deployment(undefined);
  await start(TODAY);
  await replace(TODAY, "a");
  await sim.advance(1000);
  await replace(RELEASE, "b");
  await replace(TODAY, "c");
  await failure(sim, members[0].counter.saved(), "storage-invalid");
  await sim.advance(100);
  assertEquals([contentsOf(members[0]), errors], [["abc", 3, "abc"], Array(3).fill("storage-invalid")]);
  for (const { key, revision } of await sim.run(storage.list("blocks/"))) await sim.run(storage.delete(key, revision));
  assertEquals(await restart(), ["abc", 3, "abc"]);
});
