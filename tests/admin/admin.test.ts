import { test } from "node:test";
import { assert, assertEquals, assertMatch, assertNotEquals, assertStringIncludes, assertThrows } from "@std/assert";
import { readFileSync } from "node:fs";
import { ciphers } from "../../adapters/ciphers.ts";
import { admin } from "../../src/admin/mod.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { forever, form, join, together } from "../channel/group.ts";
import { bridged, TOKEN, valueOf, watch } from "./watched.ts";

test("only the probes answer without the token, and they say nothing else", async () => {
  const sim = new Simulator();
  const [a] = await form(sim, "a", { meta: { zone: "confidential" } });
  const { get, app } = watch(a);
  for (const route of ["", "/", "/status", "/history", "/metrics"]) {
    for (const token of [null, "", "open", `${TOKEN}x`]) {
      const response = await get(route, token);
      assertEquals([response.status, response.headers.get("www-authenticate")], [401, `Bearer realm="muster"`], route);
      assert(!/confidential|10\.0\.0\.1/.test(await response.text()));
    }
    for (const token of [TOKEN, "the-old-one"]) assertEquals((await get(route, token)).status, 200, route);
  }
  assertEquals((await get(`/status?token=${TOKEN}`, null)).status, 401);
  for (const route of ["/healthz", "/readyz"]) assertEquals(await (await get(route, null)).text(), "ok\n");
  const headers = { authorization: `Bearer ${TOKEN}` };
  assertEquals((await app.request("/ops/cluster/status", { method: "POST", headers })).status, 404);
});

test("it leaves the other routes of its app alone, even when mounted at the root", async () => {
  const { app } = watch(new Simulator().channel(), "/");
  app.get("/own", (c) => c.text("mine"));
  assertEquals(await (await app.request("/own")).text(), "mine");
});

test("it refuses to start without a token", () => {
  const channel = new Simulator().channel();
  for (const options of [undefined, {}, { token: "" }, { token: [] }, { token: "two words" }]) {
    assertThrows(() => admin(channel, options as never), TypeError, "token");
  }
});

test("the probes follow the channel through its life, and readiness its quorum", async () => {
  const sim = new Simulator();
  const [a, b] = ["a", "b"].map((name) => sim.channel({ name, quorum: 2 }));
  const { probes, problems, metrics } = watch(a);
  assertEquals([await probes(), await problems(), valueOf(await metrics(), "connected")], [
    [200, 503],
    ["not-connected"],
    0,
  ]);
  await join(sim, a);
  assertEquals([await probes(), await problems()], [[200, 503], ["no-quorum"]]);
  await join(sim, b);
  await together(sim, a, b);
  assertEquals([await probes(), await problems()], [[200, 200], []]);
  await sim.run(a.close());
  assertEquals([await probes(), sim.hostOf(a).handles], [[503, 503], 0]);
});

test("a stuck handler shows at both ends, and its member's eviction fails the liveness probe", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "ab", { limits: { windowBytes: 4096 } });
  const [sender, receiver] = [watch(a), watch(b)];
  b.on("job", forever);
  for (let i = 0; i < 20; i++) a.send("job", new Uint8Array(1000));
  await sim.advance(4000);
  assertEquals([await sender.problems(), await receiver.problems()], [["back-pressure"], ["slow-consumer"]]);
  await sim.until(() => b.status === "open");
  assertEquals(await receiver.probes(), [503, 503]);
  assertStringIncludes((await receiver.status()).problems[0].message, "Evicted by a");
});

test("each view change has its cause, and a loss is a problem for a minute", async () => {
  const sim = new Simulator();
  const [a, b, c, d] = [..."abcd"].map((name) => sim.channel({ name }));
  const { status, problems } = watch(a);
  await join(sim, a, b, c, d);
  await sim.run(b.close());
  await together(sim, a, c, d);
  assertEquals(await problems(), []);
  sim.crash(c);
  await together(sim, a, d);
  sim.partition(a, d);
  await sim.until(() => a.view.members.length === 1 && d.view.members.length === 1);
  sim.heal();
  await together(sim, a, d);
  const causes = (await status()).changes.reverse().flatMap(({ causes }) => causes);
  assertEquals(causes.map(({ kind, members }) => `${kind} ${members}`), [
    "connected a",
    "joined b",
    "joined c",
    "joined d",
    "left b",
    "failed c",
    "separated d",
    "merged d",
  ]);
  assertMatch((await status()).problems[0].message, /^Lost d, c without a goodbye/);
  await sim.advance(61_000);
  assertEquals(await problems(), []);
});

test("a stranger's secret, a pause and a failing handler are each named", async () => {
  const sim = new Simulator({ ciphers });
  const secret = "never-shown-".repeat(3);
  const [a, b] = await form(sim, "ab", { secret });
  const { problems, get, metrics } = watch(a);
  a.on("job", () => Promise.reject(new Error("broken")));
  await sim.run(b.send("job", 1, { ack: "handled" }));
  await sim.run(b.pause({ timeout: 60_000 }));
  await join(sim, sim.channel({ secret: "t".repeat(32) }));
  await sim.advance(2000);
  assertEquals((await problems()).filter((kind) => kind !== "rejected" && kind !== "handshake-timeout"), [
    "paused",
    "wrong-secret",
    "error",
  ]);
  assert(!(await (await get("/status")).text() + await metrics()).includes("never-shown"));
});

test("the status lists members with their roles, whatever their meta holds", async () => {
  const sim = new Simulator();
  const [a, eye] = [sim.channel({ name: "a", meta: { big: 2n ** 70n } }), sim.channel({ name: "eye", observer: true })];
  await join(sim, a, eye);
  const { view } = await watch(eye).status();
  assertEquals(view!.members.map(({ name, roles, meta }) => [name, roles, meta]), [
    ["a", ["coordinator"], { big: String(2n ** 70n) }],
    ["eye", ["observer"], {}],
  ]);
});

test("a site that does not answer is an error, with its link's reason", async () => {
  const sim = new Simulator();
  const { status, metrics } = await bridged(sim);
  await sim.advance(6000);
  const { problems, view } = await status();
  assertEquals([problems.length, view!.members[0].roles], [1, ["coordinator", "gateway"]]);
  assertMatch(problems[0].message, /^The site syd is down.*no route to the hub/);
  const text = await metrics();
  assertEquals(["nyc", "syd"].map((site) => valueOf(text, `site_up{site="${site}"}`)), [1, 0]);
});

test("the history holds five minutes of rates, and can be read in parts", async () => {
  const sim = new Simulator();
  const [a] = await form(sim, "a");
  const { get } = watch(a);
  await sim.advance(400_500);
  await sim.run(a.sendBatch("tick", Array(50).fill(0)));
  await sim.advance(1000);
  assertEquals((await (await get("/history")).json()).length, 300);
  const latest = await (await get("/history?after=399")).json();
  assertEquals(latest.map(({ sentMessages }: { sentMessages: number }) => sentMessages), [0, 50]);
});

test("metrics count what happened, in series that do not grow with churn", async () => {
  const sim = new Simulator();
  const [a] = await form(sim, "a");
  const { metrics } = watch(a);
  const series = async () => (await metrics()).split("\n").map((line) => line.replace(/ \S+$/, ""));
  const before = await series();
  for (let i = 0; i < 6; i++) {
    const visitor = sim.channel({ name: `visitor${i}` });
    await join(sim, visitor);
    await sim.run(visitor.send(`type${i}`, i, { ack: "handled" }));
    if (i < 2) sim.crash(visitor);
    else await sim.run(visitor.close());
    await together(sim, a);
  }
  assertEquals((await series()).filter((name) => !name.startsWith("muster_drops_total{")), before);
  const text = await metrics();
  const names = ["members", "received_messages_total", 'member_changes_total{cause="failed"}', "coordinator"];
  assertEquals(names.map((name) => valueOf(text, name)), [1, 6, 2, 1]);
});

test("the manual names every metric", async () => {
  const manual = readFileSync(new URL("../../docs/monitoring.md", import.meta.url), "utf8");
  const names = (await (await bridged(new Simulator())).metrics()).match(/(?<=^# TYPE muster_)\w+/gm)!;
  assertEquals(names.filter((name) => !manual.includes(`\`${name}\``)), []);
});

test("the page may run only its own script, under a new nonce each time", async () => {
  const { get } = watch(new Simulator().channel());
  const [first, second] = [await get("/"), await get("/")].map(({ headers }) =>
    headers.get("content-security-policy")!
  );
  assertMatch(first, /^default-src 'none'; script-src 'nonce-\w{32}'; .*frame-ancestors 'none'/);
  assert(!first.includes("unsafe"));
  assertNotEquals(first, second);
});
