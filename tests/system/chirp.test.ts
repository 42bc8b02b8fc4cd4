import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { once } from "node:events";
import process from "node:process";
import tls from "node:tls";
import { Chirp, type ChirpOptions } from "../../entries/chirp.ts";
import { skipWithoutIpv6 } from "../adapters/sockets.ts";
import { HANDSHAKE, MESSAGE, readStream, text } from "../chirp/captured.ts";
import { certificates, createAuthority, dhParameters } from "../support/certificates.ts";
import { isolated, skipWithoutIsolation } from "../support/isolation.ts";
import { firstLine, runFile, type Runtime, RUNTIMES, spawnFile } from "../support/runtimes.ts";

const { valid } = await certificates();

async function start(runtime: Runtime, options: ChirpOptions) {
  const child = spawnFile(runtime, new URL("programs/chirp.ts", import.meta.url), [JSON.stringify(options)]);
  child.stderr.pipe(process.stderr);
  return { runtime, child, port: Number(await firstLine(child)) };
}

const NETWORKS = [
  { name: "IPv4", host: "127.0.0.1", options: { synchronous: true } },
  { name: "IPv4, asynchronously", host: "127.0.0.1", options: { synchronous: false } },
  { name: "IPv6", host: "::1", options: {}, skip: skipWithoutIpv6 },
  { name: "TLS", host: "127.0.0.1", options: { encrypt: "always", tls: { pem: valid.key + valid.cert + valid.ca } } },
] as const;

for (const network of NETWORKS) {
  const at = (port: number) => network.host.includes(":") ? `[${network.host}]:${port}` : `${network.host}:${port}`;

  test(
    `every runtime dials every runtime over ${network.name}`,
    { skip: "skip" in network && network.skip },
    async () => {
      const options = { bind: at(0), ...network.options };
      // Two of each, since a pair of nodes would reuse its connection for the other direction.
      const nodes = await Promise.all([...RUNTIMES, ...RUNTIMES].map((runtime) => start(runtime, options)));
      const driver = await Chirp.listen(options);
      try {
        for (const from of nodes.slice(0, 3)) {
          for (const to of nodes.slice(3)) {
            const report = await driver.request(at(from.port), { header: "ask", data: at(to.port) });
            const expected = { right: 5, address: network.host, port: to.port };
            assertEquals(JSON.parse(text(report.data)), expected, `${from.runtime} to ${to.runtime}`);
          }
        }
        await driver.close();
        const exits = nodes.map(({ child }) => (child.kill("SIGTERM"), once(child, "exit")));
        assertEquals(await Promise.all(exits), nodes.map(() => [0, null]));
      } finally {
        for (const { child } of nodes) child.kill("SIGKILL");
        await driver.close();
      }
    },
  );
}

for (const runtime of RUNTIMES) {
  test(
    `${runtime}: one wildcard port is plain for loopback and TLS for the rest`,
    { skip: skipWithoutIsolation() },
    async () => {
      const prefix = isolated("ip address add 10.9.0.1/32 dev lo", "ip address add fd09::1/128 dev lo nodad");
      const program = new URL("programs/chirp_wildcard.ts", import.meta.url);
      const { code, stdout, stderr } = await runFile(runtime, program, [JSON.stringify(valid)], { prefix });
      assertEquals([code, stderr], [0, ""]);
      assertEquals(JSON.parse(stdout), {
        secure: ["127.0.0.1", "::1", "10.9.0.1", "fd09::1"],
        plain: ["127.0.0.1", "::1", "failed", "failed"],
      });
    },
  );
}

test("Node talks with a peer that has only a DHE suite of TLS 1.2, whoever dials", async () => {
  const rsa = await (await createAuthority("Test CA", "rsa")).issue();
  const old = { ...rsa, dhparam: dhParameters(), maxVersion: "TLSv1.2", ciphers: "DHE-RSA-AES256-GCM-SHA384" } as const;
  const pem = { pem: rsa.key + rsa.cert + rsa.ca, dhParameters: old.dhparam };
  const node = await Chirp.listen({ bind: "127.0.0.1:0", synchronous: false, encrypt: "always", tls: pem });
  const server = tls.createServer({ ...old, requestCert: true }).listen(0, "127.0.0.1");
  const firstFrame = async (socket: tls.TLSSocket) => {
    const chunks = [];
    for await (const chunk of socket) {
      const [frame] = readStream((chunks.push(chunk), chunks)).frames;
      if (frame) return frame;
    }
  };
  try {
    await once(server, "listening");
    const client = tls.connect({ ...old, host: "127.0.0.1", port: node.port, checkServerIdentity: () => undefined });
    client.write(HANDSHAKE);
    client.write(MESSAGE);
    assertEquals((await firstFrame(client))?.flags, 2);

    const sending = node.send(`127.0.0.1:${(server.address() as { port: number }).port}`, { data: "hello" });
    const [socket] = await once(server, "secureConnection");
    socket.write(HANDSHAKE);
    await sending;
    assert(socket.authorized);
    assertEquals(text((await firstFrame(socket))!.data), "hello");
  } finally {
    server.close();
    await node.close();
  }
});
