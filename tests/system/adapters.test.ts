/** The parts of the adapters' contract that need a process or a network of their own. */
import { test } from "node:test";
import { assertEquals } from "@std/assert";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { connect } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import process from "node:process";
import tls from "node:tls";
import { HANDSHAKE_TIMEOUT_MS } from "../../adapters/stream_tcp.ts";
import { certificates, createAuthority, dhParameters } from "../support/certificates.ts";
import { isolated, skipWithoutIsolation } from "../support/isolation.ts";
import { firstLine, runFile, type Runtime, RUNTIMES, spawnFile } from "../support/runtimes.ts";

const PROGRAM = new URL("programs/adapter.ts", import.meta.url);
const skip = skipWithoutIsolation();
const rsa = await (await createAuthority("Test CA", "rsa")).issue();

async function output(runtime: Runtime, args: string[], prefix?: string[], deno: string[] = []): Promise<unknown[]> {
  const { code, stdout, stderr } = await runFile(runtime, PROGRAM, args, {
    prefix,
    flags: { deno },
    timeoutMs: 20_000,
  });
  assertEquals([code, stderr], [0, ""], stdout);
  return stdout.trim().split("\n").map((line) => JSON.parse(line));
}

async function listener(runtime: Runtime, ...args: string[]) {
  const child = spawnFile(runtime, PROGRAM, ["listen", ...args]);
  return { child, ...JSON.parse(await firstLine(child)) };
}

/** Connects to a TLS listener and says nothing. Resolves, once that connection is closed, with whether it still runs. */
async function outlivesSilentClient(runtime: Runtime): Promise<boolean> {
  const { child, port } = await listener(runtime, JSON.stringify(rsa));
  try {
    const silent = connect(port, "127.0.0.1").on("error", () => {}).resume();
    await once(silent, "close", { signal: AbortSignal.timeout(3 * HANDSHAKE_TIMEOUT_MS) });
    return child.exitCode === null && child.signalCode === null;
  } finally {
    child.kill("SIGKILL");
  }
}

// Begun here and judged by the last test, so that the other tests run while the handshake's timeout passes.
const silentClients = Promise.allSettled(RUNTIMES.map(outlivesSilentClient));

for (const runtime of RUNTIMES) {
  test(`${runtime}: TCP, TLS, UDP and ciphers need only the network, and leave nothing running`, async () => {
    const { valid } = await certificates();
    assertEquals(await output(runtime, ["everyday", JSON.stringify(valid)]), [[48, 5, 5], true, "deferred"]);
  });

  test(
    `${runtime}: an abandoned dial lets the process end`,
    { skip: process.platform !== "linux" && "needs Linux" },
    async () => {
      const { child, port } = await listener("node");
      try {
        child.kill("SIGSTOP");
        assertEquals(await output(runtime, ["abandon", String(port)]), ["aborted"]);
      } finally {
        child.kill("SIGKILL");
      }
    },
  );

  test(`${runtime}: DHE suites are offered unless the adapter says otherwise, and a signal ends the listener`, async () => {
    const { child, port, ignores } = await listener(runtime, JSON.stringify({ ...rsa, dhParameters: dhParameters() }));
    try {
      const client = tls.connect({
        ...rsa,
        host: "127.0.0.1",
        port,
        maxVersion: "TLSv1.2",
        ciphers: "DHE-RSA-AES256-GCM-SHA384",
        checkServerIdentity: () => undefined,
      });
      const secured = await once(client, "secureConnect").then(() => true, () => false);
      client.destroy();
      assertEquals(secured, !ignores.includes("dhParameters"));
      child.kill("SIGTERM");
      assertEquals(await once(child, "exit"), [0, null]);
    } finally {
      child.kill("SIGKILL");
    }
  });

  test(`${runtime}: sockets share a multicast port, and loopback can be turned off`, { skip }, async () => {
    const prefix = isolated(
      "ip link add near type veth peer name far",
      "ip address add 10.9.0.1/24 dev near",
      "ip address add fd09::1/64 dev near nodad",
      "ip link set far up",
      "ip link set near up",
    );
    assertEquals(await output(runtime, ["multicast"], prefix), [["a 1", "b 1"], ["a 1", "b 1"], "bind-failed"]);
  });

  test(`${runtime}: a name that does not exist is empty, and a failing resolver is an error`, { skip }, async () => {
    const directory = mkdtempSync(join(tmpdir(), "muster-dns-"));
    try {
      writeFileSync(join(directory, "resolv.conf"), "nameserver 127.0.0.1\n");
      assertEquals(
        await output(runtime, ["names"], isolated(`mount --bind ${directory}/resolv.conf /etc/resolv.conf`)),
        [
          [["127.0.0.9"], [{ host: "a.test", port: 7800 }]],
          [[], []],
          // Deno reports a server's failure to answer an SRV query as a name without records.
          ["unreachable", runtime === "deno" ? "no error" : "unreachable"],
          "unreachable",
        ],
      );
    } finally {
      rmSync(directory, { recursive: true });
    }
  });

  test(`${runtime}: short names resolve past a dead name server, and a lookup can be abandoned`, { skip }, async () => {
    const directory = mkdtempSync(join(tmpdir(), "muster-dns-"));
    try {
      writeFileSync(join(directory, "resolv.conf"), "nameserver 127.0.0.53\nnameserver 127.0.0.1\nsearch test\n");
      writeFileSync(join(directory, "hosts"), "127.0.0.8 other Listed # a comment\n");
      const prefix = isolated(
        ...["resolv.conf", "hosts"].map((file) => `mount --bind ${directory}/${file} /etc/${file}`),
      );
      assertEquals(await output(runtime, ["shortNames"], prefix, ["--allow-read=/etc"]), [
        [["127.0.0.8"], ["127.0.0.9"], [{ host: "a.test", port: 7800 }]],
        ["aborted", "aborted", "aborted"],
      ]);
    } finally {
      rmSync(directory, { recursive: true });
    }
  });

  test(`${runtime}: a datagram for a host that has vanished costs no other its place`, { skip }, async () => {
    const prefix = isolated(
      "ip link add one type veth peer name two && ip link set one up && ip link set two up",
      "ip addr add 10.9.0.1/24 dev one && echo 10 > /proc/sys/net/ipv4/neigh/one/retrans_time_ms",
    );
    assertEquals(await output(runtime, ["vanishedHost"], prefix), [[2, []]]);
  });

  test(`${runtime}: the source address for a peer follows the routes`, { skip }, async () => {
    const prefix = isolated(
      "ip link add one type veth peer name two && ip link set one up && ip link set two up",
      "ip addr add 10.9.0.1/24 dev one && ip addr add 100.64.0.7/32 dev two && ip route add 100.64.0.0/10 dev two",
    );
    // Deno only pretends to connect a UDP socket. It must not claim a wrong address.
    const expected = runtime === "deno" ? [null, null, null] : ["10.9.0.1", "100.64.0.7", null];
    assertEquals(await output(runtime, ["routes"], prefix), [expected]);
  });

  test(`${runtime}: an address on no network can be neither dialled nor bound`, { skip }, async () => {
    assertEquals(await output(runtime, ["nowhere"], isolated()), [["unreachable", "bind-failed", "bind-failed"]]);
  });
}

test("a TLS listener drops a client that never starts its handshake", async () => {
  assertEquals(await silentClients, RUNTIMES.map(() => ({ status: "fulfilled", value: true })));
});
