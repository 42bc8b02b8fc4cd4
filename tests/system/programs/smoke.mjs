/**
 * Real members on real sockets, through the installed package: each transport and protection, multicast discovery,
 * blocks, Chirp and the command line. It takes fixed ports and multicasts, so it needs a network of its own.
 */
import assert from "node:assert/strict";
import { mkdtempSync, readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { Channel, directory, dns, loadConfig, multicast, seeds } from "@muster/cluster";
import { Lock, ReplicatedMap } from "@muster/cluster/blocks";
import { Chirp } from "@muster/cluster/chirp";
import { main } from "@muster/cluster/cli";
import { compression } from "@muster/cluster/layers";
import { z } from "zod";

const secret = "0123456789abcdef0123456789abcdef";
const folder = mkdtempSync("smoke-");
const pem = (name) => readFileSync(`${folder}/${name}`, "utf8");

async function until(what, holds) {
  for (let waitedMs = 0; !holds(); waitedMs += 10) {
    assert(waitedMs < 10_000, `never: ${what}`);
    await sleep(10);
  }
}

async function group(name, options) {
  const [a, b] = [1, 2].map((n) => new Channel({ bind: `127.0.0.${n}:7900`, quorum: 2, ...options }));
  const [maps, locks] = [
    [a, b].map((channel) => new ReplicatedMap(channel, "map", { value: z.date() })),
    [a, b].map((channel) => new Lock(channel, "lock")),
  ];
  const large = Uint8Array.from({ length: 300_000 }, (_, index) => index % 251);
  b.handle("echo", (input) => input);
  await a.connect(name);
  await b.connect(name);
  await until(`${name}: one view`, () => [a, b].every(({ view }) => view.members.length === 2));
  assert.deepEqual(await a.call(b.self, "echo", large, { timeout: 10_000 }), large);
  await locks[1].run(() => maps[1].set("at", new Date(5)));
  await until(`${name}: the write`, () => maps[0].get("at")?.getTime() === 5);
  await b.close();
  await until(`${name}: the leave`, () => a.view.members.length === 1);
  await a.close();
  console.log(name);
}

async function chirp() {
  const echo = await Chirp.listen({ bind: "127.0.0.1:0", receive: (message) => message.reply({ data: message.data }) });
  const client = await Chirp.listen({ bind: "127.0.0.1:0" });
  assert.equal(new TextDecoder().decode((await client.request(echo.address, { data: "hello" })).data), "hello");
  await Promise.all([client.close(), echo.close()]);
  console.log("chirp");
}

const discovery = seeds(["127.0.0.1"]);
await group("tcp", { discovery: dns("localhost"), layers: [compression()] });
await group("sealed", (await loadConfig({ env: { MUSTER_SECRET: secret, MUSTER_SEEDS: "127.0.0.1" } })).options);
await group("udp", { discovery, transport: "udp", secret });
await group("multicast", { discovery: multicast(), secret });
await group("directory", { discovery: directory(folder) });
assert.equal(await main(["certs", folder, "one", "--json"]), 0);
await group("tls", { discovery, tls: { ca: pem("ca.pem"), cert: pem("one.pem"), key: pem("one.key") } });
await chirp();
