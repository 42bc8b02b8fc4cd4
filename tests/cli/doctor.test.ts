import { test } from "node:test";
import { assertEquals, assertMatch, assertStringIncludes } from "@std/assert";
import { ciphers } from "../../adapters/ciphers.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { form, join } from "../channel/group.ts";
import { muster, start } from "./shell.ts";

async function examine(sim: Simulator, args: string[] = [], env: Record<string, string> = {}) {
  const { code, stdout } = await muster(sim, ["doctor", "--json", ...args], { env });
  const [report] = stdout.values;
  const entries = report.addresses.map(({ address, status }: Record<string, string>) => [address, status]);
  return { code, report, statuses: Object.fromEntries(entries) };
}

for (const transport of ["tcp", "udp"] as const) {
  test(`over ${transport}, doctor finds every member from one seed without changing the view`, async () => {
    const sim = new Simulator();
    const [a] = await form(sim, "abc", { transport });
    const before = a.stats();
    const { code, statuses } = await examine(sim, ["--transport", transport, "--seeds", "10.0.0.1:7800-7801"]);
    assertEquals([code, statuses], [0, {
      "10.0.0.1:7800": "answers",
      "10.0.0.1:7801": "refused",
      "10.0.0.2:7800": "answers",
      "10.0.0.3:7800": "answers",
    }]);
    await sim.advance(20_000);
    assertEquals([a.stats().views, a.stats().drops], [before.views, before.drops]);
  });

  test(`over ${transport}, doctor tells a member with other settings from one that is not there`, async () => {
    const sim = new Simulator({ ciphers });
    const secret = "s".repeat(32);
    await join(sim, sim.channel({ transport, secret }), sim.channel({ transport, secret: "t".repeat(32) }));
    await sim.run(sim.channel({ transport, secret }).connect("other"));
    await join(sim, sim.channel({ transport: transport === "tcp" ? "udp" : "tcp", secret }));
    sim.powerOff(sim.host());
    const seeds = [1, 2, 3, 4, 5].map((host) => `10.0.0.${host}:7800`);
    const flags = ["--transport", transport, "--seeds", seeds.join()];
    const { code, statuses, report } = await examine(sim, flags, { MUSTER_SECRET: secret });
    assertEquals([code, seeds.map((seed) => statuses[seed])], [
      1,
      ["answers", "rejected", "rejected", "other-transport", transport === "tcp" ? "dial-failed" : "silent"],
    ]);
    const [, otherSecret, otherCluster, otherTransport] = report.addresses;
    for (const { explanation, remedy } of [otherSecret, otherCluster]) {
      assertEquals(explanation, `Its cluster is not "test", or it has another secret, or none`);
      assertStringIncludes(remedy, "--cluster and --secret-file");
    }
    assertStringIncludes(otherTransport.remedy, `--transport ${transport === "tcp" ? "udp" : "tcp"}`);
  });

  test(`over ${transport}, doctor leaves a member that rejects it the real cause, and no false one`, async () => {
    const sim = new Simulator({ ciphers });
    const [a] = await form(sim, "a", { transport, secret: "s".repeat(32) });
    const { code, stdout } = await muster(sim, ["doctor", "--transport", transport, "--cluster", "other"]);
    assertEquals(code, 3);
    assertMatch(stdout.text, /^10\.0\.0\.1:7800 +rejected +Its cluster is not "other", or it needs a secret/m);
    assertMatch(stdout.text, /^rejected: Give the member's own --config/m);
    assertEquals(Object.keys(a.stats().drops).filter((reason) => reason !== "handshake-timeout"), ["other-cluster"]);
  });

  test(`over ${transport}, doctor does not take a port that hangs up at once for a member`, async () => {
    const sim = new Simulator();
    const { adapter, ip } = sim.host();
    await sim.run(adapter.listen({ host: ip, port: 7800 }, (connection) => {
      connection.start({ data() {}, close() {} });
      connection.destroy();
    }));
    const { report } = await examine(sim, ["--transport", transport]);
    assertEquals(report.addresses[0].explanation, "What listens there does not act like a member");
  });
}

test("doctor can be interrupted while it knocks, and leaves nothing open", async () => {
  const sim = new Simulator();
  await form(sim, "a");
  const tool = start(sim, ["doctor", "--transport", "udp", "--timeout", "1s"]);
  await sim.advance(2000);
  tool.interrupt();
  assertEquals((await sim.run(tool.finished, { limit: 100 })).code, 130);
  await sim.until(() => tool.host.handles === 0, { limit: 100 });
});

test("doctor finds all of a large view from any one member", async () => {
  const sim = new Simulator();
  await form(sim, "abcdefgh");
  const { code, report } = await examine(sim, ["--seeds", "10.0.0.5:7800"]);
  assertEquals([code, report.members, report.addresses[0].answer.group.length], [0, 8, 8]);
});

test("doctor reports members that are in separate views", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "ab");
  sim.block(a, b);
  await sim.until(() => a.view.members.length === 1 && b.view.members.length === 1);
  const { code, report } = await examine(sim, ["--seeds", "10.0.0.1:7800, 10.0.0.2:7800"]);
  assertEquals([code, report.problems], [1, ["The members are not in one view: [10.0.0.1:7800] and [10.0.0.2:7800]"]]);
});

test("doctor shows what each strategy finds, with a run of vacant ports in one row", async () => {
  const sim = new Simulator();
  await form(sim, "a");
  const tool = start(sim, ["doctor", "--seeds", "10.0.0.1:7800-7809", "--dns", "nowhere.internal"]);
  const { code, stdout } = await sim.run(tool.finished);
  assertEquals([code, tool.host.handles], [1, 0]);
  assertMatch(stdout.text, /^seeds +10\.0\.0\.1:7800-7809$/m);
  assertMatch(stdout.text, /^dns nowhere\.internal +The DNS name "nowhere\.internal" has no records/m);
  assertMatch(stdout.text, /^10\.0\.0\.1:7801-7809 +refused +Nothing listens there$/m);
  assertEquals(stdout.lines.at(-1), `1 member of "test" answered, and there is 1 problem`);
});

test("doctor says when it is its own address that the members cannot answer", async () => {
  const sim = new Simulator();
  await form(sim, "a");
  const loopback = await examine(sim, [], { MUSTER_BIND: "" });
  assertEquals(loopback.code, 3);
  assertStringIncludes(loopback.report.addresses[0].explanation, "add --bind 0.0.0.0:0");
  const astray = await examine(sim, ["--advertise", "10.0.9.9:1"]);
  assertStringIncludes(astray.report.addresses[0].explanation, "cannot reach 10.0.9.9:1");
});
