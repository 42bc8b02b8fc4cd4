/** Discovery and sealing under a whole channel, on the simulated network. */
import { test } from "node:test";
import { assertEquals } from "@std/assert";
import { ciphers } from "../../adapters/ciphers.ts";
import { type ChannelOptions, dns, seeds } from "../../mod.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { SECRET } from "../transport/station.ts";

for (const transport of ["tcp", "udp"] as const) {
  const world = (seed = 1, network = {}) => {
    const sim = new Simulator({ seed, network, ciphers });
    async function member(options: ChannelOptions = {}, host = sim.host()) {
      const channel = sim.channel({ transport, secret: SECRET, ...options }, host);
      const sizes: number[] = [];
      const heard: unknown[] = [];
      channel.watch("view", ({ members }) => void sizes.push(members.length));
      channel.on("said", ({ data }) => void heard.push(data));
      await sim.run(channel.connect("test"));
      return { channel, host, sizes, heard };
    }
    const together = (members: Awaited<ReturnType<typeof member>>[], limit: number) =>
      sim.until(
        () =>
          members.every(({ channel: { view } }) =>
            view.members.length === members.length && view.id === members[0].channel.view.id
          ),
        { limit },
      );
    return { sim, member, together };
  };

  test(`${transport}: DNS that gives some members, or none, or hangs leaves the view alone`, async () => {
    const { sim, member, together } = world();
    let answer = () => Promise.resolve(["10.0.0.1"]);
    const group = [];
    for (let i = 0; i < 3; i++) {
      const host = sim.host();
      const discovery = dns("chat");
      const adapter = { ...host.adapter, lookup: () => answer() };
      const start: typeof discovery.start = (context) => discovery.start({ ...context, adapter });
      group.push(await member({ discovery: { ...discovery, start } }, host));
    }
    await together(group, 100);
    for (
      answer of [
        () => Promise.resolve([]),
        () => Promise.reject(new Error("SERVFAIL")),
        () => new Promise<never>(() => {}),
      ]
    ) {
      await sim.advance(10_000);
    }
    assertEquals(group.map(({ sizes }) => sizes), [[1, 2, 3], [2, 3], [3]]);
  });

  test(`${transport}: a lost member that is still in the same DNS answer merges back`, async () => {
    const { sim, member, together } = world();
    sim.resolve("chat", ["10.0.0.1", "10.0.0.2"]);
    const group = [await member({ discovery: dns("chat") }), await member({ discovery: dns("chat") })];
    sim.partition(group[0].host, group[1].host);
    // Long enough for every connection, route and session to be forgotten.
    await sim.advance(90_000);
    sim.heal();
    await together(group, 5000);
    assertEquals(group[0].sizes, [1, 2, 1, 2]);
  });

  test(`${transport}: a seed's name is followed to a host with a new address`, async () => {
    const { sim, member, together } = world();
    const old = await member({ discovery: seeds([]) });
    sim.resolve("db", [old.host.ip]);
    const follower = await member({ discovery: seeds(["db:7800"]) });
    await together([old, follower], 100);
    sim.powerOff(old.host);
    const moved = await member({ discovery: seeds([]) });
    sim.resolve("db", [moved.host.ip]);
    await together([moved, follower], 20_000);
  });

  test(`${transport}: a sealed group delivers everything in order through loss, resets and a restart`, async () => {
    for (let seed = 1; seed <= 3; seed++) {
      const { sim, member, together } = world(seed, { loss: 0.1, duplication: 0.05, reordering: 0.1, mtu: 1372 });
      const group = [await member(), await member(), await member()];
      await together(group, 10_000);
      const sent = Array.from({ length: 40 }, (_, i) => String(i).padEnd(i * 100));
      for (const [i, text] of sent.entries()) {
        await sim.run(group[0].channel.send("said", text));
        if (i % 10 === 5) sim.reset(group[0].host);
        if (i === 20) group[2] = await member({}, sim.restart(group[2].host));
        await sim.advance(5);
      }
      await together(group, 20_000);
      await sim.run(group[0].channel.flush());
      await sim.until(() => group[1].heard.length >= sent.length);
      assertEquals(group[1].heard, sent, `seed ${seed}`);
    }
  });
}
