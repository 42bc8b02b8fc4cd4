/** What only whole processes can show. Deno runs with nothing but `--allow-net`. */
import { randomBytes } from "node:crypto";
import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { nodeAdapter } from "../../../adapters/node.ts";
import { clusterTagOf } from "../../../src/wire/frame.ts";
import { certificates } from "../../support/certificates.ts";
import { RUNTIMES } from "../../support/runtimes.ts";
import { frameOf, inject, ORIGIN, until } from "../../transport/station.ts";
import { groupFor, SECRET } from "./group.ts";
import { lanFor, skipWithoutLan } from "./lan.ts";

const skip = skipWithoutLan();
const MIB = 1024 * 1024;
/** For tests that are not about failures, so that a busy machine cannot cause one. */
const PATIENT = { suspect: 30_000, heartbeat: 500 };

const ours = { ...ORIGIN, clusterTag: clusterTagOf("hosts") };
const RUBBISH = {
  // A first byte of zero, so that they are never ours, HTTP or TLS by chance.
  "malformed": randomBytes(1000).fill(0, 0, 1),
  "truncated": frameOf(100, ours).subarray(0, 60),
  "oversized": frameOf(10, ours).fill(0xff, 4, 8),
  "http-request": new TextEncoder().encode("GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n"),
  "incompatible-version": frameOf(10, ours).fill(2, 2, 3),
};

for (const transport of ["tcp", "udp"] as const) {
  test(`${transport}: rubbish and another cluster's traffic are dropped and counted, and change no view`, async (t) => {
    const [group, neighbours] = [groupFor(t, { transport, timeouts: PATIENT }), groupFor(t, { transport })];
    const members = await group.onLoopback(RUNTIMES);
    await group.load();
    const before = group.viewCounts;
    const seeds = members.map(({ address }) => address);
    for (const address of seeds) {
      for (const bytes of Object.values(RUBBISH)) await inject(nodeAdapter, transport, address, bytes);
    }
    const neighbour = await neighbours.start("bun", { cluster: "other", bind: "127.0.0.1:0", seeds });
    const reasons = [...Object.keys(RUBBISH), "other-cluster"];
    await group.until("each has warned of each", () => members.every(({ logs }) => logs.length >= reasons.length));
    await group.exchange();
    await group.check();

    for (const member of members) {
      const { drops } = await member.ask("stats");
      assertEquals(reasons.map((reason) => drops[reason]), [1, 1, 1, 1, 1, Math.max(1, drops["other-cluster"])]);
    }
    assertEquals([group.viewCounts, neighbour.views.length], [before, 1]);
    await group.close();
  });

  test(
    `${transport}: processes that race for the default ports each get one, and form a group`,
    { skip },
    async (t) => {
      const group = groupFor(t, { transport, timeouts: PATIENT });
      const { prefix } = await lanFor(t).host();
      const runtimes = [...RUNTIMES, ...RUNTIMES, "deno", "bun", "deno", "bun", "deno", "bun"] as const;
      const members = await Promise.all(runtimes.map((runtime) => group.spawn(runtime, {}, { prefix })));
      // All find the command waiting when they wake.
      for (const member of members) member.stall();
      const connected = Promise.all(members.map((member) => member.ask("connect")));
      for (const member of members) member.resume();
      await connected;
      await group.agree();
      assertEquals(members.map(({ address }) => address).sort(), members.map((_, i) => `127.0.0.1:${7800 + i}`));
      await group.load([{ count: 5, delivery: "total" }]);
      await group.check();
    },
  );
}

test("a message of 32 MiB crosses UDP, from and to each runtime", async (t) => {
  const group = groupFor(t, { transport: "udp", timeouts: PATIENT });
  const members = await group.onLoopback(RUNTIMES);
  await group.load([{ count: 1, sizes: [32 * MIB] }]);
  await group.until("all have arrived", () => members.every((to) => members.every((it) => to.deliveredFrom(it) === 1)));
  await group.check();
});

const { valid: tls } = await certificates();
for (const [what, setup] of Object.entries({ "TLS": { tls }, "a secret": { secret: SECRET } })) {
  test(`with ${what}, members that close under load hand over what they sent, and exit by themselves`, async (t) => {
    const group = groupFor(t, { ...setup, timeouts: PATIENT });
    const members = await group.onLoopback(RUNTIMES);
    await group.load([{ count: 2000, sizes: [100, 70_000], pauseMs: 10 }]);
    await group.exchange();
    assertEquals(await Promise.all(members.map(async (it) => (await it.ask("describe")).runtime)), [...RUNTIMES]);
    await group.close();
    assertEquals((await group.check()).members.map(({ fate }) => fate), ["left", "left", "left"]);
  });
}

test("a process exits by itself when it closes during a dial or a lookup that hangs", { skip }, async (t) => {
  const [group, lan] = [groupFor(t, { insecure: true, timeouts: { join: 60_000 } }), lanFor(t)];
  const [silent, ...hosts] = await lan.hosts(7);
  // The kernel goes on trying for two minutes, which is longer than the test waits.
  silent.drop("tcp dport 7800");
  await lan.serveDns();
  lan.hangDns();
  const members = await Promise.all(hosts.map(({ ip, prefix }, i) => {
    const setup = { bind: `${ip}:7800`, seeds: [`${silent.ip}:7800`, "db.test:7800"], tls: i < 3 ? undefined : tls };
    return group.spawn(RUNTIMES[i % 3], { ...setup, dns: [i < 3 ? "chat.test" : "_muster._tcp.chat.test"] }, {
      prefix,
    });
  }));
  const outcomes = members.map((member) => member.ask("connect").then(() => "connected", ({ message }) => message));
  await Promise.all(members.map(async (member, i) => {
    await until(() => hosts[i].isDialling());
    await member.close();
  }));
  await group.close();
  for (const outcome of await Promise.all(outcomes)) assert(outcome.includes("failed to connect: closed"), outcome);
});
