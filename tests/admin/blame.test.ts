import { test } from "node:test";
import { assert, assertEquals, assertMatch } from "@std/assert";
import { pathToFileURL } from "node:url";
import { seeds } from "../../mod.ts";
import { admin } from "../../src/admin/mod.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { twoSites } from "../bridge/world.ts";
import { forever, form, isIdle, join, together } from "../channel/group.ts";
import { releaseRoot } from "../support/release.ts";
import { blamed, flood, TOKEN, valueOf, watch } from "./watched.ts";

const limits = { windowBytes: 16 * 1024 };

test("every page names the slow member while it is slow, and no longer", async () => {
  const sim = new Simulator();
  const [a, b, c] = await form(sim, "abc", { limits });
  const pages = [a, b, c].map((channel) => watch(channel));
  b.on("job", () => sim.sleep(100), { concurrency: 1 });
  const stop = flood(a);
  await sim.advance(4500);
  assertEquals(await Promise.all(pages.map(blamed)), [
    ["back-pressure b"],
    ["slow-consumer b"],
    ["slow-member b"],
  ]);
  assertEquals(
    (await pages[2].status()).problems[0].message,
    "The sends of a are waiting for b: look at its handlers.",
  );
  for (const { status, metrics } of pages) {
    assertEquals((await status()).view!.members.map(({ slow }) => slow), [false, true, false]);
    assertEquals(valueOf(await metrics(), "slow_members"), 1);
  }
  await sim.run(stop());
  await sim.until(() => isIdle(a));
  await sim.advance(4000);
  assertEquals(await Promise.all(pages.map(blamed)), [[], [], []]);
});

test("it is enough that either the sender or the slow member runs admin", async () => {
  for (const end of [0, 1]) {
    const sim = new Simulator();
    const [a, b, c] = await form(sim, "abc", { limits });
    const complaints: unknown[] = [];
    for (const channel of [a, b]) channel.watch("invalid", (error) => complaints.push(error));
    const [, bystander] = [[a, b][end], c].map((channel) => watch(channel));
    b.on("job", () => sim.sleep(100), { concurrency: 1 });
    flood(a);
    await sim.advance(4500);
    assertEquals([await blamed(bystander), complaints], [["slow-member b"], []]);
  }
});

test("a slow member of the release is named too, and takes the others' reports without a complaint", async () => {
  const { Channel } = await import(pathToFileURL(`${releaseRoot()}/src/channel/channel.ts`).href);
  const sim = new Simulator();
  const [a, c] = await form(sim, "ac", { limits });
  const { adapter, ip } = sim.host();
  const old = new Channel({
    name: "old",
    adapter,
    bind: `${ip}:7800`,
    insecure: true,
    discovery: seeds([a.self.address]),
  });
  const complaints: unknown[] = [];
  for (const kind of ["invalid", "error"]) old.watch(kind, (error: unknown) => complaints.push(error));
  old.on("job", () => sim.sleep(100), { concurrency: 1 });
  await join(sim, old);
  const pages = [a, c].map((channel) => watch(channel));
  flood(a);
  await sim.advance(6500);
  assertEquals(await Promise.all(pages.map(blamed)), [["back-pressure old"], ["slow-member old"]]);
  assertEquals([complaints, old.stats().drops], [[], {}]);
});

test("members that are well tell each other nothing, and ignore a report that is malformed", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "ab");
  const page = watch(a);
  admin(a, { token: TOKEN });
  await sim.advance(10_000);
  assertEquals(a.stats().sent.messages, 0);
  const scope = b.scope("$admin");
  await sim.run(scope.send("flow", { waitingFor: 7, behind: true }, { ack: "handled" }));
  await sim.run(scope.send("flow", { waitingFor: ["nobody"], behind: false, sites: [], evicted: ["nobody"] }));
  await sim.advance(100);
  assertEquals([await blamed(page), valueOf(await page.metrics(), "evictions_total")], [[], 0]);
});

test("an eviction is told apart from a goodbye, by the evictor and by a bystander", async () => {
  const sim = new Simulator();
  const [a, b, c, d] = await form(sim, "abcd", { limits });
  const pages = [a, c].map((channel) => watch(channel));
  await sim.run(d.close());
  b.on("job", forever);
  const stop = flood(a);
  a.watch("view", ({ left }) => left.some(({ name }) => name === "b") && stop());
  await together(sim, a, c);
  await sim.advance(5000);
  for (const page of pages) {
    const { changes, problems } = await page.status();
    assertEquals(changes.slice(0, 2).map(({ causes }) => causes), [
      [{ kind: "left", members: ["b"], evictedBy: "a" }],
      [{ kind: "left", members: ["d"] }],
    ]);
    assertEquals([await blamed(page), valueOf(await page.metrics(), "evictions_total")], [["member-evicted b"], 1]);
    assertMatch(problems[0].message, /^a evicted b in the last minute/);
  }
  await sim.advance(60_000);
  assertEquals(await Promise.all(pages.map(blamed)), [[], []]);
});

test("an evicted member is a problem also while the view still has it", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "ab", { limits });
  const page = watch(a);
  b.on("job", forever);
  const stop = flood(a);
  await sim.until(() => a.stats().evicted.length > 0, { limit: 60_000 });
  const stopped = stop();
  assert(a.view.has(b.self) && (await blamed(page)).includes("member-evicted b"));
  await sim.run(stopped);
});

test("when another site is slow, the blame goes to that site and not to the gateway", async () => {
  const world = twoSites();
  const { sim } = world;
  world.channelOptions = { limits };
  world.bridgeOptions = { limits: { backlogBytes: 64 * 1024 } };
  const [gateway, sender, bystander, far] = await world.form("lon1* lon2 lon3 nyc1*");
  const pages = [gateway, sender, bystander].map(({ channel }) => watch(channel));
  far.channel.on("job", () => sim.sleep(50), { concurrency: 1 });
  flood(sender.channel);
  await sim.advance(6500);
  assertEquals(await Promise.all(pages.map(blamed)), [["slow-site nyc"], ["back-pressure nyc"], ["slow-site nyc"]]);
  assert((await pages[1].status()).view!.members.every(({ slow }) => !slow));
});

test("a site without a gateway blames itself, and messages that are given up are a problem", async () => {
  const world = twoSites();
  world.bridgeOptions = { timeouts: { hold: 3000 } };
  const [gateway, sender] = await world.form("lon1* lon2 nyc1*");
  const page = watch(sender.channel);
  await world.sim.run(world.close(gateway));
  await together(world.sim, sender.channel);
  assertEquals([await blamed(page), valueOf(await page.metrics(), "site_gateways")], [["no-gateway"], 0]);
  await world.send(sender, [1, 2]);
  await world.sim.advance(5000);
  assertEquals(await blamed(page), ["no-gateway", "site-undelivered nyc"]);
  assertMatch((await page.status()).problems[1].message, /^Messages for the site nyc were given up.*, 2 so far/);
  await world.form("lon3*");
  await world.sim.advance(60_000);
  assertEquals(await blamed(page), []);
});
