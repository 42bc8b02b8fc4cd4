import { test } from "node:test";
import { assert, assertEquals, assertMatch, assertRejects } from "@std/assert";
import tls from "node:tls";
import { MAX_HANDSHAKES } from "../../adapters/stream_tcp.ts";
import { MusterError } from "../../src/base/errors.ts";
import { certificates } from "../support/certificates.ts";
import { adapter, bytes, HOST, until, withSockets } from "./sockets.ts";

const { valid, other, expired, foreign } = await certificates();
const codeOf = async (run: () => Promise<unknown>) => (await assertRejects(run, MusterError)).code;

test("two certificates under one CA talk, whatever their names", () =>
  withSockets(async (sockets) => {
    const client = await sockets.dial((await sockets.listen({ tls: valid })).port, other, "localhost");
    client.connection.write(bytes("hello"));
    await until(() => sockets.accepted[0]?.text === "hello");
  }));

for (const [kind, identity] of Object.entries({ no: {}, "a foreign": foreign, "an expired": expired })) {
  for (const maxVersion of ["TLSv1.2", "TLSv1.3"] as const) {
    test(`a ${maxVersion} client with ${kind} certificate is never accepted`, () =>
      withSockets(async (sockets) => {
        const reasons: string[] = [];
        const { port } = await sockets.listen({ tls: valid, tlsRefused: (reason) => reasons.push(reason) });
        const client = tls.connect({ host: HOST, port, maxVersion, rejectUnauthorized: false, ...identity });
        client.write("let me in");
        await new Promise((resolve) => client.on("error", () => {}).on("close", resolve).resume());
        await until(() => reasons.length > 0);
        assertEquals(sockets.accepted.length, 0);

        await sockets.dial(port, other);
        await until(() => sockets.accepted.length === 1);
      }));
  }
}

for (const [kind, identity] of Object.entries({ "a foreign": foreign, "an expired": expired })) {
  test(`a server with ${kind} certificate is refused`, () =>
    withSockets(async (sockets) => {
      const { port } = await sockets.listen({ tls: identity });
      assertEquals(await codeOf(() => sockets.dial(port, valid)), "tls-failed");
    }));

  test(`a dialler with ${kind} certificate gets an error or a close, and no byte`, () =>
    withSockets(async (sockets) => {
      const { port } = await sockets.listen({ tls: valid });
      const client = await sockets.dial(port, identity).catch((error) => assertEquals(error.code, "tls-failed"));
      if (client) await until(() => client.closed);
      assertEquals([client?.received ?? 0, sockets.accepted.length], [0, 0]);
    }));
}

test("a plain server fails a TLS dial, whether it answers or hangs up", () =>
  withSockets(async (sockets) => {
    const talker = await sockets.listen({}, (c) =>
      void sockets.probe(c).connection.write(bytes("HTTP/1.1 400 Bad\r\n\r\n")));
    const closer = await sockets.listen({}, (connection) =>
      void connection.destroy());
    for (const { port } of [talker, closer]) assertEquals(await codeOf(() => sockets.dial(port, valid)), "tls-failed");
  }));

test("a signal ends a handshake that the server ignores", () =>
  withSockets(async (sockets) => {
    const controller = new AbortController();
    const { port } = await sockets.listen();
    const dialling = adapter.dial({ host: HOST, port }, { tls: valid, signal: controller.signal });
    await until(() => sockets.accepted[0]?.received > 0);
    controller.abort();
    assertEquals(await codeOf(() => dialling), "aborted");
    await until(() => sockets.accepted[0].closed);
  }));

test("a plain client is dropped by a TLS listener", () =>
  withSockets(async (sockets) => {
    const client = await sockets.dial((await sockets.listen({ tls: valid })).port);
    client.connection.write(bytes("GET / HTTP/1.1\r\n\r\n"));
    await until(() => client.closed);
    assertEquals(sockets.accepted.length, 0);
  }));

test("one port takes chosen peers in the clear and holds the rest to TLS", () =>
  withSockets(async (sockets) => {
    let plain = true;
    const { port } = await sockets.listen({ tls: valid, plainFrom: (host) => host === HOST && plain });
    (await sockets.dial(port)).connection.write(bytes("plain"));
    await until(() => sockets.accepted[0]?.text === "plain");

    plain = false;
    for (const identity of [undefined, foreign, expired]) {
      const client = await sockets.dial(port, identity).catch((error) => assertEquals(error.code, "tls-failed"));
      client?.connection.write(bytes("let me in, please"));
      await until(() => client?.closed ?? true);
    }
    (await sockets.dial(port, other)).connection.write(bytes("secure"));
    await until(() => sockets.accepted[1]?.text === "secure", 5000);
    assertEquals(sockets.accepted.length, 2);
  }));

test("silent clients make room for a real one, and go when the listener does", () =>
  withSockets(async (sockets) => {
    const reasons: string[] = [];
    const listener = await sockets.listen({ tls: valid, tlsRefused: (reason) => reasons.push(reason) });
    const silent = [await sockets.dial(listener.port)];
    while (silent.length < MAX_HANDSHAKES) silent.push(await sockets.dial(listener.port));
    const real = await sockets.dial(listener.port, other);
    await until(() => sockets.accepted.length === 1 && silent[0].closed, 5000);
    assertEquals(silent.filter((probe) => probe.closed).length, 1);
    assertMatch(reasons[0], /too many/);

    await listener.close();
    await until(() => silent.every((probe) => probe.closed), 5000);
    assert(!real.closed);
  }));

test("a key that is not PEM, or is not the certificate's, fails at once", () =>
  withSockets(async (sockets) => {
    const { port } = await sockets.listen({ tls: valid });
    for (const key of ["not a key", other.key]) {
      assertEquals(await codeOf(() => sockets.listen({ tls: { ...valid, key } })), "tls-failed");
      assertEquals(await codeOf(() => sockets.dial(port, { ...valid, key })), "tls-failed");
    }
  }));
