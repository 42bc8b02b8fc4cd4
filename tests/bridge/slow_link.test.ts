import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import type { Simulator } from "../../src/testing/mod.ts";
import { count, link, mesh, tokenOf, World } from "./world.ts";

const STEP_MS = 50;

/** One direction of a line, which the transfers under way share equally. Resolves when one has passed, or was aborted. */
function line(sim: Simulator, bytesPerSecond: number) {
  let transfers = 0;
  return async (bytes: number, signal: AbortSignal) => {
    transfers++;
    for (; bytes > 0 && !signal.aborted; bytes -= bytesPerSecond * STEP_MS / 1000 / transfers) await sim.sleep(STEP_MS);
    transfers--;
    signal.throwIfAborted();
  };
}

/** Two sites, of which lon dials over a slow line. */
async function overLine(routes, bytesPerSecond: number) {
  const world = new World(routes);
  world.bridgeOptions = { timeouts: { hold: 300_000 } };
  const [lon, nyc] = await world.start("lon1 nyc1*");
  const fast = world.web.fetchOf("lon", world.sim.hostOf(lon.channel));
  const [up, down] = [line(world.sim, bytesPerSecond), line(world.sim, bytesPerSecond)];
  world.bridge(lon, {
    async fetch(url, init) {
      await up(init.body.length, init.signal);
      const response = await fast(url, init);
      const body = new Uint8Array(await response.arrayBuffer());
      await down(body.length, init.signal);
      return new Response(body, response);
    },
  });
  await world.linked();
  return { world, lon, nyc };
}

test("a message that takes longer than timeouts.down to cross is sent once, and the site stays up", async () => {
  const { world, lon, nyc } = await overLine(mesh("lon", "nyc"), 1_200_000);
  await world.send(lon, [new Uint8Array(10_000_000)]);
  await world.settle();
  assertEquals([nyc.got.length, lon.status, nyc.status], [1, ["+nyc"], ["+lon"]]);
  assertEquals(lon.channel.stats().relay.sites.nyc.resentBytes, 0);
});

test("a backlog crosses a slow line in either direction, also to a site that polls", async () => {
  for (const name of ["lon1", "nyc1"]) {
    const routes = { lon: { nyc: link("lon", "nyc") }, nyc: { lon: { token: tokenOf("lon", "nyc") } } };
    const { world, lon, nyc } = await overLine(routes, 100_000);
    const [from, to] = name === "lon1" ? [lon, nyc] : [nyc, lon];
    await world.send(from, count(0, 100).map((n) => [n, new Uint8Array(30_000)]));
    const start = world.sim.now;
    await world.until(() => to.got.length === 100, "all to cross", 300_000);
    assertEquals(to.got.map(([n]) => n), count(0, 100));
    // The line alone takes 30 s.
    assert(world.sim.now - start < 90_000, `from ${name} it took ${world.sim.now - start} ms`);
  }
});
