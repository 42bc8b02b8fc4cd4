/** Chirp on real sockets, under the runtime that runs the test. */
import { test } from "node:test";
import { assert, assertEquals, assertMatch, assertRejects } from "@std/assert";
import { Chirp, type ChirpOptions, MusterError } from "../../entries/chirp.ts";
import { adapter, freePort, skipWithoutIpv6, until } from "../adapters/sockets.ts";
import { certificates, dhParameters } from "../support/certificates.ts";
import { text } from "./captured.ts";
import { failure } from "./world.ts";

const { valid, other, foreign, expired } = await certificates();
const ECHO: ChirpOptions = { receive: (m) => m.reply(m) };

async function withNodes(options: ChirpOptions[], body: (...nodes: Chirp[]) => Promise<void>) {
  const nodes = await Promise.all(
    options.map((each) => Chirp.listen("port" in each ? each : { bind: "127.0.0.1:0", ...each })),
  );
  await body(...nodes).finally(() => Promise.all(nodes.map((node) => node.close())));
}

const echoes = async (from: Chirp, to: string) =>
  assertEquals(text((await from.request(to, { data: "hi" })).data), "hi");

test(
  "by default a node listens on loopback in both families, on one port",
  { skip: skipWithoutIpv6 },
  () =>
    withNodes([{ port: 0, ...ECHO }, {}], async (server, client) => {
      for (const host of ["127.0.0.1", "[::1]", "[0:0::1]", "localhost"]) {
        await echoes(client, `${host}:${server.port}`);
      }
      assertEquals(server.address, `127.0.0.1:${server.port}`);
    }),
);

test(
  "with TLS a node takes both wildcards, and loopback stays plain",
  { skip: skipWithoutIpv6 },
  () =>
    withNodes([{ port: 0, tls: valid, ...ECHO }, {}, { tls: other }], async (server, ...clients) => {
      for (const client of clients) {
        for (const host of ["127.0.0.1", "[::1]"]) await echoes(client, `${host}:${server.port}`);
      }
    }),
);

test("a large message and a long pipeline arrive intact, without starving timers", () => {
  let next = 0;
  const receive: ChirpOptions["receive"] = (m) =>
    m.header.length === 0 ? m.reply(m) : void (text(m.header) === String(next) && next++);
  return withNodes([{ synchronous: false, receive }, { synchronous: false }], async (server, client) => {
    const data = adapter.randomBytes(5_000_000);
    const reply = await client.request(server.address, { data });
    assert(reply.data.length === data.length && reply.data.every((byte, index) => byte === data[index]));

    let fired = false;
    let sent = 0;
    adapter.clock.after(5, () => fired = true);
    while (!fired || sent < 20_000) await client.send(server.address, { header: String(sent++) });
    await client.close();
    await until(() => next === sent);
  });
});

test("libchirp's single PEM file works, with DH parameters in it", () => {
  const file = ({ key, cert, ca }: typeof valid) => ({
    pem: `Certificate:\n  Some text\n${cert}${ca}${key}${dhParameters()}`,
  });
  const warnings: string[] = [];
  const logger = { warn: (line: string) => warnings.push(line) };
  const server = { encrypt: "always", tls: file(valid), logger, ...ECHO } as const;
  return withNodes(
    [server, { encrypt: "always", tls: file(other) }, { encrypt: "always", tls: other }],
    async (server, ...clients) => {
      for (const client of clients) await echoes(client, server.address);
      assertMatch(warnings.join(), adapter.name === "node" ? /^$/ : /no DHE suites/);
    },
  );
});

test("a foreign, an expired and a missing certificate each fail, and reach no handler", () => {
  const secure = [valid, foreign, expired].map((tls) => ({ encrypt: "always", tls, receive: () => heard++ } as const));
  let heard = 0;
  return withNodes([...secure, { timeout: 100, receive: () => heard++ }], async (good, ...bad) => {
    for (const node of bad.slice(0, 2)) {
      assertEquals(await failure(node.send(good.address, {})), "tls-failed no");
      assertEquals(await failure(good.send(node.address, {})), "tls-failed no");
    }
    assertMatch(await failure(bad[2].send(good.address, {})), /^(protocol|timeout) no$/);
    assertEquals(await failure(good.send(bad[2].address, {})), "tls-failed no");
    assertEquals(heard, 0);
  });
});

test("a closed port is refused, a taken one is named, and closing frees ours", async () => {
  let address = "";
  await withNodes([{}], async (node) => {
    address = node.address;
    assertEquals(await failure(node.send(`127.0.0.1:${await freePort()}`, {})), "refused no");
    assertEquals(await failure(Chirp.listen({ bind: address })), "address-in-use no");
  });
  await (await Chirp.listen({ bind: address })).close();
});

test("a wrong option is named", async () => {
  const cases: [unknown, new (...args: never[]) => Error, string][] = [
    [{ timeOut: 5 }, TypeError, `"timeout"`],
    [{ timeout: "5" }, TypeError, "timeout"],
    [{ timeout: 0 }, RangeError, "timeout"],
    [{ slots: 33, synchronous: false }, RangeError, "slots"],
    [{ slots: 2 }, RangeError, "synchronous"],
    [{ identity: new Uint8Array(3) }, TypeError, "identity"],
    [{ bind: "nowhere" }, TypeError, "bind"],
    [{ bind: ["127.0.0.1:1", "[::1]:2"] }, TypeError, "one port"],
    [{ bind: "127.0.0.1:0", port: 0 }, TypeError, "port"],
    [{ bind: "0.0.0.0:0" }, MusterError, "without protection"],
    [{ encrypt: "always" }, TypeError, "tls"],
    [{ tls: { pem: "./cert.pem" } }, TypeError, "not the path"],
    [{ tls: { cert: valid.cert } }, TypeError, "tls"],
    [null, TypeError, "options"],
  ];
  for (const [options, type, words] of cases) {
    await assertRejects(() => Chirp.listen(options as ChirpOptions), type, words);
  }
});
