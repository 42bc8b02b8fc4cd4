/** A user's state in a group that has members of the release. */
import { test } from "node:test";
import { join as joinPath } from "node:path";
import { pathToFileURL } from "node:url";
import { assertEquals } from "@std/assert";
import { Channel } from "../../src/channel/channel.ts";
import { seeds } from "../../src/discovery/seeds.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { releaseRoot } from "../support/release.ts";
import { join, together } from "./group.ts";

const { Channel: Released } = await import(pathToFileURL(joinPath(releaseRoot(), "src/channel/channel.ts")).href);

test("a copy that was handed on without a quorum keeps the rank of the one that it came from", async () => {
  const sim = new Simulator();
  const addresses = [];
  const discovery = { ...seeds([]), start: () => ({ find: () => addresses }) };
  const members = [Released, Channel, Channel, Released, Channel].map((Channel) => {
    const host = sim.host();
    addresses.push(`${host.ip}:7800`);
    const channel = new Channel({
      adapter: host.adapter,
      bind: addresses.at(-1),
      insecure: true,
      discovery,
      quorum: 3,
    });
    const member = { host, channel, total: 0 };
    channel.on("add", ({ data }) => void (member.total += data));
    channel.state("total", { get: () => member.total, set: (total) => void (member.total = total) });
    return member;
  });
  const [a, b, c, behind, loser] = members;
  const add = (n) => sim.run(a.channel.send("add", n, { delivery: "total", ack: "handled" }));
  async function leaveOnly(...group) {
    sim.heal();
    for (const member of members) if (!group.includes(member)) sim.partition(member.host);
    await together(sim, ...group.map(({ channel }) => channel));
    await sim.advance(10_000);
  }

  await join(sim, ...members.map(({ channel }) => channel));
  await leaveOnly(...members);
  await leaveOnly(a, b, c, behind);
  await add(1);
  await leaveOnly(a, b, c);
  await add(10);
  await leaveOnly(a, loser);
  await leaveOnly(behind, loser);
  assertEquals([behind.total, loser.total], [11, 11]);
});
