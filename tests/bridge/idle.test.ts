/** Sites that have nothing to say to each other, through a hub. */
import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import type { BridgeOptions } from "../../src/bridge/mod.ts";
import { spokes, World } from "./world.ts";

async function idleSites(options: BridgeOptions = {}) {
  const world = new World(spokes("lon", "nyc"));
  world.bridgeOptions = options;
  world.web.delay = 50;
  world.hub();
  const [lon, nyc] = await world.form("lon1* nyc1*");
  await world.sim.advance(30_000);
  /** How long a message takes. */
  const crossing = async () => {
    const [start, count] = [world.sim.now, nyc.got.length];
    await world.send(lon, [count]);
    await world.sim.until(() => nyc.got.length > count);
    return world.sim.now - start;
  };
  return { world, lon, nyc, crossing };
}

test("two idle sites make at most 50,000 requests a day of their hub, and stay up", async () => {
  const { world, lon, nyc } = await idleSites();
  const [before, minutes] = [world.web.counts.requests, 19];
  await world.sim.advance(minutes * 60_000);
  const daily = (world.web.counts.requests - before) * 24 * 60 / minutes;
  assert(daily <= 50_000, `${daily} requests a day`);
  assertEquals([lon.status, nyc.status], [["+nyc"], ["+lon"]]);
});

test("a message after a rest crosses as fast as any, whenever it is sent", async () => {
  const { world, crossing } = await idleSites();
  await crossing();
  await world.sim.advance(1500);
  const busyMs = await crossing();
  for (let offset = 0; offset < 5000; offset += 170) {
    await world.sim.advance(25_000 + offset);
    assert(await crossing() <= busyMs + 1, `after ${offset} ms`);
  }
});

test("a restart of the hub during a rest delays no later message", async () => {
  const { world, crossing } = await idleSites();
  world.hub();
  await world.sim.advance(1000);
  assert(await crossing() < 200);
});

for (
  const [when, options, sends, limitMs] of [
    ["within 45 s while idle", {}, false, 45_000],
    ["within `down` of a message for it", {}, true, 5000],
    ["at the first ping after `down`, if that is set", { timeouts: { down: 5000 } }, false, 6000],
  ] as const
) {
  test(`a dead site beyond a hub is noticed ${when}`, async () => {
    const { world, lon, nyc } = await idleSites(options);
    world.crash(nyc);
    if (sends) await world.send(lon, [1]);
    // Its last answer may still be on its way.
    await world.sim.until(() => lon.status.includes("-nyc"), { limit: limitMs + 4 * world.web.delay });
  });
}
