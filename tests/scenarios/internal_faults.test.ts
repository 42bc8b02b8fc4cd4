/**
 * No bug of Muster's may end the host process. These stories make one call of a host's clock throw, each call in turn,
 * since nearly every timer, socket callback and continuation asks the clock for something. The simulator fails on what
 * reaches it uncaught, and the test runner on a rejection that nobody handles.
 */
import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { Leader, Lock } from "../../src/blocks/mod.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { stage } from "../blocks/stage.ts";
import { mesh, World as Sites } from "../bridge/world.ts";
import { World as Chirps } from "../chirp/world.ts";
import { Site } from "../edge/site.ts";
import { ownSeeds } from "../support/seeds.ts";

const ignore = () => {};

/** Makes the clock throw at the `nth` call from now on that a file of `folder` makes. Gives whether it came to that. */
function plant({ adapter: { clock } }, folder, nth) {
  for (const method of ["now", "after", "defer"]) {
    const real = clock[method].bind(clock);
    clock[method] = (...args) => {
      if (nth <= 0) return real(...args);
      const bug = new Error("a bug");
      const caller = bug.stack.split("\n").find((frame) => /src.(?!base.guard)/.test(frame));
      if (caller?.includes(`src/${folder}/`) && --nth === 0) throw bug;
      return real(...args);
    };
  }
  return () => nth <= 0;
}

/** `story` sets a world up, and gives its victim's host and what happens next. That resolves with the errors raised. */
function everywhere(name, folder, calls, story) {
  test(`a fault in ${name} stays out of the host, and is reported`, async () => {
    let reported = 0;
    for (const nth of ownSeeds(1, calls)) {
      const [host, play] = await story();
      const struck = plant(host, folder, nth);
      if ((await play()).some((text) => text.includes("a bug"))) reported++;
      if (!struck()) break;
    }
    assert(reported > 0);
  });
}

for (const transport of ["tcp", "udp"]) {
  everywhere(`the ${transport} transport`, "transport", 21, async () => {
    const { sim, channels, errors } = await stage("ab", ignore, { transport });
    return [sim.hostOf(channels[0]), async () => {
      sim.channel({ transport }).connect("test").catch(ignore);
      sim.crash(channels[1]);
      await sim.advance(2500);
      return errors.map(({ message }) => message);
    }];
  });
}

everywhere("a lock or a leader", "blocks", 15, async () => {
  const build = (channel) => (new Leader(channel, "l", ignore), new Lock(channel, "l", { lease: 400 }));
  const { sim, channels, blocks, errors } = await stage("ab", build, { quorum: 2 });
  const lease = await sim.run(blocks[0].acquire());
  blocks[0].acquire({ timeout: 150 }).catch(ignore);
  await sim.advance(90);
  return [sim.hostOf(channels[0]), async () => {
    await sim.advance(500);
    return [...errors, lease.signal.reason ?? ""].map(String);
  }];
});

everywhere("a bridge", "bridge", 30, async () => {
  const world = new Sites(mesh("lon", "nyc"));
  const [lon, nyc] = await world.form("lon1* nyc1*");
  return [world.sim.hostOf(lon.channel), async () => {
    nyc.channel.send("n", 1).catch(ignore);
    await world.sim.advance(1000);
    return lon.errors.map(({ message }) => message);
  }];
});

everywhere("a gateway of edge clients", "edge", 12, async () => {
  const sim = new Simulator();
  const site = new Site(sim);
  const [a, b] = await site.form("ab");
  const errors = [];
  a.watch("error", ({ message }) => errors.push(message));
  const { subscription } = await site.listen("a");
  return [sim.hostOf(a), async () => {
    b.send("n", 1).catch(ignore);
    await sim.advance(6000);
    await sim.run(subscription.return());
    return errors;
  }];
});

everywhere("a chirp node", "chirp", 12, async () => {
  const world = new Chirps(new Simulator());
  const echo = await world.sim.run(world.node({ receive: (message) => message.reply({ data: message.data }) }));
  const client = await world.sim.run(world.node());
  return [echo.host, async () => {
    client.request(echo.address, { data: "hello" }).catch(ignore);
    await world.sim.advance(60_000);
    if (echo.logs.some((line) => line.includes("It is closing"))) assertEquals(echo.stats().connections, 0);
    return echo.logs;
  }];
});
