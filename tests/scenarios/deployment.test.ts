import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { Channel } from "../../src/channel/channel.ts";
import { seeds } from "../../src/discovery/seeds.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { Stage, SUSPECT_MS, TRANSPORTS } from "./stage.ts";

test("nothing happens when the wall clock jumps by a day", async () => {
  const stage = new Stage();
  const [a, b] = await stage.form("ab");
  const { now } = Date;
  try {
    for (const jumpMs of [86_400_000, -86_400_000]) {
      Date.now = () => now() + jumpMs;
      a.recorder.send();
      await stage.sim.advance(2 * SUSPECT_MS);
    }
  } finally {
    Date.now = now;
  }
  await stage.verify();
  assertEquals([a.views, a.suspects, b.suspects, b.got], [[], [], [], ["a0", "a1"]]);
});

for (const transport of TRANSPORTS) {
  test(`a closed channel holds no socket or timer, over ${transport}`, async () => {
    const stage = new Stage({ transport });
    const [a] = await stage.form("abc");
    a.recorder.send();
    await stage.sim.run(a.channel.close());
    assertEquals(a.host.handles, 0);
    await stage.verify();
  });

  test(`members that race for the default ports each get one, and form a group, over ${transport}`, async () => {
    const sim = new Simulator();
    const channels = Array.from({ length: 12 }, () => {
      return new Channel({ transport, adapter: sim.host({ ip: "10.0.0.1" }).adapter });
    });
    await sim.run(Promise.all(channels.map((channel) => channel.connect("play"))));
    await sim.until(() => channels.every(({ view }) => view.members.length === 12), { limit: 2000 });
    const expected = channels.map((_, index) => `127.0.0.1:${7800 + index}`);
    assertEquals(channels.map(({ self }) => self.address).sort(), expected);
  });
}

test("closing during a pending dial leaves nothing behind, and ends the connect", async () => {
  const stage = new Stage({ transport: "tcp" });
  const a = stage.add("a", { discovery: seeds(["10.9.9.9:7800"]) });
  const connecting = a.channel.connect("play").then(() => "connected", ({ code }) => code);
  await stage.sim.advance(10);
  assert(a.host.handles > 0);
  await stage.sim.run(a.channel.close(), { limit: 1000 });
  assertEquals([await connecting, a.host.handles], ["closed", 0]);
});
