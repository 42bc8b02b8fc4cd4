import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { Player, Team } from "../../../bench/team.ts";
import { startNginx } from "../../support/nginx.ts";
import { skipWithout } from "../../support/programs.ts";
import { spawnFile } from "../../support/runtimes.ts";

const token = "a-token-that-protects-nothing";

/** Starts one member on each runtime, and connects them in that order. */
async function startSite(t, site, runtimes) {
  const players = runtimes.map((runtime, i) => {
    const setup = JSON.stringify({ variant: `${site}${i + 1}` });
    const player = new Player(spawnFile(runtime, new URL("member.ts", import.meta.url), [setup]));
    return Object.assign(player, { name: `${site}${i + 1}` });
  });
  t.after(() => new Team(players).stop());
  const addresses = [];
  for (const player of players) addresses.push(await player.ask("open", addresses));
  return players;
}

/** Waits until each of `players` has these counts, and returns what it has. */
async function allHave(players, wanted) {
  const reports = await new Team(players).ask("have", wanted);
  assertEquals(reports.flatMap(({ faults }) => faults), []);
  return reports.map(({ counts }) => counts);
}

/** Waits until each of `players` has had more from every one of them. */
async function flowing(players) {
  const before = await allHave(players, {});
  const more = ({ name }) => [name, Math.max(...before.map((counts) => counts[name] ?? 0)) + 500];
  await allHave(players, Object.fromEntries(players.map(more)));
}

for (
  const runtimes of [["deno", "bun", "node", "bun", "node", "deno"], ["node", "deno", "bun", "deno", "bun", "node"]]
) {
  test(`all messages cross once and in order when masters on ${runtimes[0]} and ${runtimes[3]} are killed`, async (t) => {
    const [lon, nyc] = await Promise.all([
      startSite(t, "lon", runtimes.slice(0, 3)),
      startSite(t, "nyc", runtimes.slice(3)),
    ]);
    for (const [here, there, name] of [[lon, nyc, "nyc"], [nyc, lon, "lon"]]) {
      const urls = await new Team(there.slice(0, 2)).ask("listen");
      // One way the link goes to the master, and the other way to a candidate that passes requests on.
      if (name === "lon") urls.reverse();
      await new Team(here.slice(0, 2)).ask("bridge", { sites: { [name]: { urls, token } } });
    }
    let survivors = [...lon, ...nyc];
    await new Team(survivors).ask("linked");
    await new Team(survivors).ask("start");
    for (const [master, heir] of [lon, nyc]) {
      await flowing(survivors);
      assertEquals((await master.ask("relay")).role, "master");
      // Stopped first, so that it is sure to die with messages that the other site has yet to acknowledge.
      master.child.kill("SIGSTOP");
      while (Object.values((await heir.ask("relay")).sites)[0].backlogBytes === 0);
      master.child.kill("SIGKILL");
      survivors = survivors.filter((player) => player !== master);
    }
    await flowing(survivors);
    const sent = Object.fromEntries(await new Team(survivors).ask("stop"));
    for (const counts of await allHave(survivors, sent)) assertEquals({ ...counts, ...sent }, counts);
    const heirs = await new Team([lon[1], nyc[1]]).ask("relay");
    assertEquals(heirs.map(({ role }) => role), ["master", "master"]);
    t.diagnostic(`The survivors sent ${JSON.stringify(sent)}`);
  });
}

test("sites that only dial out exchange large messages through nginx", { skip: skipWithout("nginx") }, async (t) => {
  const [nyc, [lon], [sfo]] = await Promise.all([
    startSite(t, "nyc", ["bun", "node"]),
    startSite(t, "lon", ["deno"]),
    startSite(t, "sfo", ["bun"]),
  ]);
  const gateways = new Team(nyc);
  await gateways.ask("bridge", { sites: { lon: { token }, sfo: { token: `${token}-either` } } });
  const nginx = await startNginx(t, ["/lon", "/sfo"], await gateways.ask("listen"));
  await lon.ask("bridge", { sites: { nyc: { urls: [`${nginx.url}/lon`], token } } });
  await sfo.ask("bridge", {
    sites: { nyc: { urls: [`${nginx.url}/sfo`], token: `${token}-either` } },
    limits: { batchBytes: 4_000_000 },
  });
  const senders = new Team([lon, sfo, nyc[1]]);
  await senders.ask("linked");
  const sizes = [10, 3_000_000, ...Array(300).fill(5000), 10];
  await senders.ask("send", sizes);
  await allHave(nyc, { lon1: sizes.length, sfo1: sizes.length });
  await allHave([lon, sfo], { nyc2: sizes.length });
  const log = nginx.log();
  assertEquals([log.includes("/lon/push 413"), log.includes("/sfo/push 413")], [false, true]);
  assert(log.includes("/lon/poll 200"));
});
