/** Real members on separate hosts. Every test runs under load and ends with the checkers. */
import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { RUNTIMES } from "../../support/runtimes.ts";
import { type Group, groupFor, SECRET as secret } from "./group.ts";
import { type Host, lanFor, skipWithoutLan } from "./lan.ts";
import type { Setup } from "./member.ts";
import type { MemberProcess } from "./member_process.ts";

const skip = skipWithoutLan();
const QUICK = { suspect: 2000, discover: 250 };
/** Deno needs this to find an interface, and nothing else here does. */
const INTERFACES = { deno: ["--allow-sys=networkInterfaces"] };

/** Starts a member on each host, on port 7800, with the runtimes in turn. */
function populate(group: Group, hosts: readonly Host[], setup: Setup, flags = {}): Promise<MemberProcess[]> {
  return Promise.all(
    hosts.map(({ literal, prefix }, i) =>
      group.start(RUNTIMES[i % RUNTIMES.length], { bind: `${literal}:7800`, ...setup }, { prefix, flags })
    ),
  );
}

async function underLoad(group: Group): Promise<void> {
  await group.agree();
  await group.load();
  await group.exchange();
}

const seedsOf = (hosts: readonly Host[]) => hosts.map(({ literal }) => `${literal}:7800`);
const recordsOf = (name: string, hosts: readonly Host[]) => hosts.map(({ ip }) => `host-record=${name},${ip}`);

test("hosts find each other by multicast, and a wildcard, an interface or a subnet says where", { skip }, async (t) => {
  const [group, lan] = [groupFor(t, { secret, multicast: true }), lanFor(t)];
  const hosts = await lan.hosts(3);
  // A second network, which leads nowhere and is listed first.
  for (const host of hosts.slice(1)) host.configure("address add 10.78.0.1/24 dev lo label lo:spare");
  const members = await Promise.all(["0.0.0.0:7800", "eth0:7800", `${lan.subnet}:7800`].map((bind, i) => {
    return group.start(RUNTIMES[i], { bind }, { prefix: hosts[i].prefix, flags: INTERFACES });
  }));
  assertEquals(members.map(({ address }) => address), seedsOf(hosts));
  await underLoad(group);
  await group.check();
});

test("UDP sends a group's messages once, by IP multicast", { skip }, async (t) => {
  const group = groupFor(t, { secret, transport: "udp", multicast: true, ipMulticast: "239.255.77.86:7798" });
  const hosts = await lanFor(t).hosts(3);
  await populate(group, hosts, {});
  await underLoad(group);
  // What a host misses from the group is repaired by unicast.
  hosts[0].drop("ip daddr 239.255.77.86");
  await group.exchange(50);
  assert(hosts[0].heal() > 0, "Nothing was sent to the IP multicast group");
  await group.check();
});

test("DNS does everything without multicast, and its failures leave the view alone", { skip }, async (t) => {
  const [group, lan] = [groupFor(t, { secret, timeouts: { discover: 100 } }), lanFor(t)];
  const hosts = await lan.hosts(3);
  for (const host of hosts) host.drop("ip daddr 224.0.0.0/4");
  await lan.serveDns(...recordsOf("chat.test", hosts));
  const members = await populate(group, hosts, { dns: ["chat.test", { timeout: 300 }], multicast: true });
  await underLoad(group);
  const before = group.viewCounts;
  const allSay = (text: string) => {
    for (const { logs } of members) logs.length = 0;
    return group.until(`all say "${text}"`, () => members.every(({ logs }) => logs.some((it) => it.includes(text))));
  };

  await lan.serveDns(...recordsOf("chat.test", hosts.slice(0, 1)));
  await group.exchange(50);
  await Promise.all([allSay("has no records"), lan.serveDns()]);
  lan.hangDns();
  await group.exchange(150);
  await group.check();
  assertEquals(group.viewCounts, before);
  assert(hosts.every((host) => host.heal() > 0), "No multicast was dropped");
});

test("SRV records give hosts and ports, and a NAT's address can be advertised", { skip }, async (t) => {
  const [group, lan] = [groupFor(t, { secret, dns: ["_muster._tcp.chat.test"] }), lanFor(t)];
  const hosts = await lan.hosts(3);
  await lan.serveDns(...hosts.flatMap(({ ip }, i) => [
    `host-record=host${i}.test,${ip}`,
    `srv-host=_muster._tcp.chat.test,host${i}.test,${9000 + i}`,
  ]));
  // As with a container's published port: the member listens on an address that the others have no route to.
  hosts[2].configure("address add 10.78.0.1/32 dev lo");
  hosts[2].forward(9002, "10.78.0.1:7800");
  const setups = [{}, {}, { bind: "10.78.0.1:7800", advertise: `${hosts[2].ip}:9002` }];
  await Promise.all(hosts.map(({ ip, prefix }, i) => {
    return group.start(RUNTIMES[i], { bind: `${ip}:${9000 + i}`, ...setups[i] }, { prefix });
  }));
  await underLoad(group);
  await group.check();
});

for (const transport of ["tcp", "udp"] as const) {
  test(`${transport}: on IPv6 alone, members join by a literal, by AAAA and by multicast`, { skip }, async (t) => {
    const [group, lan] = [groupFor(t, { secret, transport }), lanFor(t, { family: 6 })];
    const hosts = await lan.hosts(4);
    await lan.serveDns(...recordsOf("chat.test", hosts.slice(0, 1)));
    const ways: Setup[] = [
      { multicast: true },
      { seeds: ["[fd77::1]:7800"] },
      { dns: ["chat.test"] },
      { multicast: true },
    ];
    const runtimes = transport === "tcp" ? ["deno", "bun", "node", "bun"] : ["node", "node", "deno", "deno"];
    const members = await Promise.all(hosts.map(({ prefix }, i) => {
      return group.start(runtimes[i] as "deno", { bind: "[::]:7800", ...ways[i] }, { prefix, flags: INTERFACES });
    }));
    assertEquals(members.map(({ address }) => address), seedsOf(hosts));
    await underLoad(group);
    await group.check();
  });

  test(`${transport}: a partition of two from three heals, with DNS unchanged`, { skip }, async (t) => {
    const [group, lan] = [groupFor(t, { secret, transport, quorum: 3, timeouts: QUICK }), lanFor(t)];
    const hosts = await lan.hosts(5);
    await lan.serveDns(...recordsOf("chat.test", hosts));
    const members = await populate(group, hosts, { dns: ["chat.test"] });
    await underLoad(group);

    // The coordinator is among the two.
    const few = members[0].view!.members.slice(0, 2).map((id) => members.find((member) => member.id === id)!);
    const many = members.filter((member) => !few.includes(member));
    const [west, east] = [few, many].map((side) => side.map((member) => hosts[members.indexOf(member)]));
    for (const host of west) host.ignore(east);
    for (const host of east) host.ignore(west);
    await group.agree(few, many);
    assertEquals([few[0].view!.primary, many[0].view!.primary], [false, true]);
    await Promise.all([group.exchange(20, few), group.exchange(20, many)]);

    for (const host of hosts) host.heal();
    await group.agree();
    await group.exchange();
    await group.check();
  });

  test(`${transport}: a one-way block ends in a stable split, and heals`, { skip }, async (t) => {
    const group = groupFor(t, { secret, transport, timeouts: QUICK });
    const hosts = await lanFor(t).hosts(3);
    const members = await populate(group, hosts, { seeds: seedsOf(hosts) });
    await underLoad(group);

    // By port, so that over TCP the connection in the other direction still gets its acknowledgements.
    hosts[1].ignore([hosts[2]], "th dport 7800");
    const sizes = () => members.map(({ view }) => view!.members.length);
    await group.until("one member is alone and two are together", () => sizes().sort().join() === "1,2,2");
    const sides = [1, 2].map((size) => members.filter((_, i) => sizes()[i] === size));
    assert(sides[1].includes(members[0]), "The member with no bad link was left out");
    await group.agree(...sides);
    const before = group.viewCounts;
    // At its rate, this load outlasts the failure timeout and ten searches.
    await Promise.all(sides.map((side) => group.exchange(400, side)));
    assertEquals(group.viewCounts, before);

    hosts[1].heal();
    await group.agree();
    await group.exchange();
    await group.check();
  });

  test(`${transport}: a host that comes back with a new address is found under its name`, { skip }, async (t) => {
    const [group, lan] = [groupFor(t, { secret, transport, timeouts: QUICK }), lanFor(t)];
    const [old, fresh, ...others] = await lan.hosts(4);
    // It dials nobody itself, so the others have to resolve the name anew.
    const start = ({ ip, prefix }: Host) => group.start("node", { bind: `${ip}:7800`, seeds: [] }, { prefix });
    await lan.serveDns(...recordsOf("seed.test", [old]));
    const [first] = await Promise.all([start(old), populate(group, others, { seeds: ["seed.test:7800"] })]);
    await underLoad(group);

    lan.unplug(old);
    await first.kill();
    await group.agree();
    const second = await start(fresh);
    await lan.serveDns(...recordsOf("seed.test", [fresh]));
    await group.agree();
    await group.load(undefined, [second]);
    await group.exchange();
    await group.check();
  });
}

test("connections that a firewall forgets are replaced, and the view stays", { skip }, async (t) => {
  const group = groupFor(t, { secret });
  const hosts = await lanFor(t).hosts(3);
  await populate(group, hosts, { seeds: seedsOf(hosts) });
  await underLoad(group);
  const before = group.viewCounts;
  for (const host of hosts) host.forgetConnections();
  await group.exchange(50);
  await group.check();
  assertEquals(group.viewCounts, before);
  for (const host of hosts) assert(host.heal() > 0, "Nothing was dropped");
});

test("UDP loses nothing under 10% loss, and fits an MTU of 1,400", { skip }, async (t) => {
  const group = groupFor(t, { secret, transport: "udp" });
  const hosts = await lanFor(t, { mtu: 1400 }).hosts(3);
  for (const host of hosts) host.drop("meta l4proto udp numgen random mod 10 0");
  const members = await populate(group, hosts, { seeds: seedsOf(hosts) });
  await group.agree();
  const before = group.viewCounts;
  await group.load([
    { count: 300, burst: 10, sizes: [16, 1200, 1400, 3000] },
    { count: 300, burst: 10, delivery: "total" },
    { count: 3, sizes: [100_000] },
  ]);
  await group.until("all has arrived", () => members.every((to) => members.every((it) => to.deliveredFrom(it) >= 603)));
  await group.check();
  assertEquals(group.viewCounts, before);
  for (const [i, host] of hosts.entries()) {
    const share = 1 / (1 + host.counter("Udp", "InDatagrams") / host.heal());
    assert(share > 0.05 && share < 0.15, `The loss was ${share}`);
    assertEquals([host.counter("Ip", "FragCreates"), host.counter("Ip", "FragFails")], [0, 0]);
    assert((await members[i].ask("stats")).repairs.requested > 0);
  }
});
