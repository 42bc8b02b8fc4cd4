import { test } from "node:test";
import { assertEquals, assertRejects, assertStringIncludes } from "@std/assert";
import { type Discovery, dns, seeds } from "../../mod.ts";
import { MusterError } from "../../src/base/errors.ts";
import { guardLogger } from "../../src/base/logger.ts";
import { Simulator } from "../../src/testing/simulator.ts";
import { chooseBinding } from "../../src/transport/binding.ts";
import { ORIGIN, SECRET, simulated, station, type StationOptions } from "./station.ts";

const INTERFACES = [
  ["lo", "127.0.0.1"],
  ["eth0", "fe80::1"],
  ["eth0", "fdaa::7"],
  ["eth0", "172.17.0.2"],
  ["eth1", "10.1.2.3"],
].map(([name, address]) => ({ name, address, cidr: `${address}/24` }));

async function choose(options: StationOptions, interfaces = () => INTERFACES) {
  const lookup = () => Promise.resolve(["10.1.2.3"]);
  const sourceAddress = (to: string) => Promise.resolve(to.startsWith("100.") ? "100.64.0.7" : undefined);
  const adapter = { ...new Simulator().host().adapter, interfaces, lookup, sourceAddress };
  const base = { adapter, origin: ORIGIN, insecure: true, logger: guardLogger(), dropped() {} };
  const binding = await chooseBinding({ ...base, transport: "tcp", ...options });
  return [binding.host, binding.advertised(binding.first)];
}

test("an interface is chosen by name or subnet, and a wildcard is never advertised", async () => {
  assertEquals(await choose({ bind: "eth0:1" }), ["172.17.0.2", "172.17.0.2:1"]);
  assertEquals(await choose({ bind: "10.0.0.0/8:1" }), ["10.1.2.3", "10.1.2.3:1"]);
  assertEquals(await choose({ bind: "[fdaa::/16]:1" }), ["fdaa::7", "[fdaa::7]:1"]);
  assertEquals(await choose({ bind: "db-1:1" }), ["10.1.2.3", "10.1.2.3:1"]);
  assertEquals(await choose({ bind: "0.0.0.0:1" }), ["0.0.0.0", "172.17.0.2:1"]);
  assertEquals(await choose({ bind: ":1" }), ["0.0.0.0", "172.17.0.2:1"]);
  assertEquals(await choose({ bind: ":1-9", advertise: ":17" }), ["0.0.0.0", "172.17.0.2:17"]);
  assertEquals(await choose({ bind: "eth1:1", advertise: ":17" }), ["10.1.2.3", "10.1.2.3:17"]);
  assertEquals(await choose({ bind: "[::]:1" }), ["::", "[fdaa::7]:1"]);
  await assertRejects(() => choose({ bind: "192.168.0.0/16:1" }), MusterError, "eth1 10.1.2.3");
  await assertRejects(() => choose({ bind: "0.0.0.0:1", advertise: "0.0.0.0" }), TypeError, "wildcard");
});

test("of several addresses, the one that faces the peers is advertised, and else one that is on no bridge", async () => {
  const interfaces = () =>
    [["docker0", "172.17.0.1/16"], ["tailscale0", "100.64.0.7/32"], ["eth0", "192.168.1.5/24"], ["eth1", "10.1.2.9/24"]]
      .map(([name, cidr]) => ({ name, address: cidr.split("/")[0], cidr }));
  const cases: [Discovery[], string, boolean][] = [
    [[], "192.168.1.5", true],
    [[seeds(["172.17.0.4:1-3"])], "172.17.0.1", false],
    [[seeds(["10.1.2.3:1", "192.168.1.6:1", "192.168.1.7:1"])], "192.168.1.5", false],
    [[seeds(["192.168.1.6:1", "100.64.0.7:1"])], "100.64.0.7", false],
    [[seeds(["100.64.0.8:1"])], "100.64.0.7", false],
    [[seeds(["db-1:1"])], "10.1.2.9", false],
    [[seeds(["db-1"])], "10.1.2.9", false],
    [[dns("chat")], "10.1.2.9", false],
  ];
  for (const [discovery, host, guessed] of cases) {
    const warnings: string[] = [];
    const logger = guardLogger({ warn: (text) => warnings.push(text) });
    const [, advertised] = await choose({ bind: "0.0.0.0:1", discovery, logger }, interfaces);
    assertEquals([advertised, warnings.length > 0], [`${host}:1`, guessed]);
  }
});

test("binding a name that stands for a loopback address draws a warning", async () => {
  const sim = new Simulator();
  sim.resolve("db-1", ["127.0.1.1"]);
  assertStringIncludes((await simulated(sim, { bind: "db-1:7800" })).warnings[0], "no other host can reach");
  assertEquals((await simulated(sim, { bind: "localhost:7800" })).warnings, []);
});

test("advertise takes a host, an interface or a subnet, with or without a port", async () => {
  const cases = {
    "nat.example:9": "nat.example:9",
    "eth1": "10.1.2.3:1",
    "10.0.0.0/8": "10.1.2.3:1",
    "fd00::9": "[fd00::9]:1",
  };
  for (const [advertise, address] of Object.entries(cases)) {
    assertEquals(await choose({ bind: "0.0.0.0:1", advertise }), ["0.0.0.0", address]);
  }
});

test("without the permission to list interfaces, only what needs the list fails", async () => {
  const denied = () => {
    throw new Error("Requires sys access");
  };
  assertEquals(await choose({ bind: "0.0.0.0:1", advertise: "db-1" }, denied), ["0.0.0.0", "db-1:1"]);
  await assertRejects(() => choose({ bind: "0.0.0.0:1" }, denied), MusterError, "--allow-sys");
});

test("binding beyond loopback needs protection", async () => {
  for (const bind of ["0.0.0.0:1", "[::]:1", "eth0:1", "db-1:1"]) {
    assertEquals((await assertRejects(() => choose({ bind, insecure: false }), MusterError)).code, "insecure-bind");
    await choose({ bind, insecure: false, secret: SECRET });
  }
});

test("members that race for the default ports each get one, until none is left", async () => {
  const sim = new Simulator();
  const open = () => station(sim.host({ ip: "10.0.0.1" }).adapter, { bind: undefined });
  const all = await sim.run(Promise.all(Array.from({ length: 32 }, open)));
  assertEquals(all.map(({ address }) => address).sort(), all.map((_, i) => `127.0.0.1:${7800 + i}`));
  await assertRejects(() => sim.run(open()), MusterError, "127.0.0.1:7800-7831: every port is in use");
});

test("a port in use is named and counted", async () => {
  const sim = new Simulator();
  const { host } = await simulated(sim);
  const drops: string[] = [];
  const error = await assertRejects(
    () => simulated(sim, { dropped: (reason) => drops.push(reason) }, host),
    MusterError,
  );
  assertStringIncludes(error.message, "10.0.0.1:7800: the port is in use");
  assertEquals([error.code, drops], ["address-in-use", ["address-in-use"]]);
});

test("settings that can never work are refused by name", async () => {
  const pem = "-----BEGIN CERTIFICATE-----";
  const cases: [StationOptions, string][] = [
    [{ bind: "7800" }, `"bind"`],
    [{ secret: "hunter2" }, "openssl rand -base64 32"],
    [{ secret: [] }, "from 1 to 4"],
    [{ transport: "udp", tls: { ca: pem, cert: pem, key: pem } }, "needs the TCP transport"],
    [{ tls: { ca: "./ca.pem", cert: pem, key: pem } }, "not its path"],
    [{ datagramBytes: 1400 }, `needs transport: "udp"`],
    [{ transport: "udp", datagramBytes: 100 }, "from 640"],
    [{ transport: "udp", ipMulticast: "10.0.0.1:7801" }, "not a multicast group"],
  ];
  for (const [options, text] of cases) await assertRejects(() => simulated(new Simulator(), options), Error, text);
});
