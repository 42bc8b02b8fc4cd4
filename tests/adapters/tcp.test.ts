import { test } from "node:test";
import { assert, assertEquals, assertRejects } from "@std/assert";
import { createHash } from "node:crypto";
import type { Connection } from "../../src/base/adapter.ts";
import { concatBytes } from "../../src/base/bytes.ts";
import { MusterError } from "../../src/base/errors.ts";
import { certificates } from "../support/certificates.ts";
import {
  adapter,
  bytes,
  freePort,
  HOST,
  type Probe,
  skipWithoutIpv6,
  type Sockets,
  until,
  withSockets,
} from "./sockets.ts";

const { valid } = await certificates();
/** More than the kernel's buffers hold at both ends. */
const LARGE = adapter.randomBytes(12 * 1024 * 1024);
const digest = (data: Uint8Array) => createHash("sha1").update(data).digest("hex");
const codeOf = async (run: () => Promise<unknown>) => (await assertRejects(run, MusterError)).code;

/** The two ends may be different implementations, so each case runs from both, with and without TLS. */
function eachEnd(name: string, body: (near: Probe, far: Probe, sockets: Sockets) => Promise<void>) {
  for (const tls of [undefined, valid]) {
    for (const end of ["dialled", "accepted"]) {
      test(`${name} (${end}${tls ? ", TLS" : ""})`, () =>
        withSockets(async (sockets) => {
          const [client, server] = await sockets.pair(tls);
          await (end === "dialled" ? body(client, server, sockets) : body(server, client, sockets));
        }));
    }
  }
}

eachEnd(
  "a paused reader holds the writer back, and partial writes arrive whole and in order",
  async (near, far, sockets) => {
    far.connection.pause();
    near.connection.write(LARGE.subarray(0, -3000));
    for (let left = 3000; left > 0; left -= 3) near.connection.write(LARGE.subarray(-left, LARGE.length - left + 3));
    await sockets.settle();
    assertEquals([far.received, near.drains], [0, 0]);
    assert(near.connection.bufferedBytes > 0);

    far.connection.resume();
    assertEquals(far.received, 0, "resume must not call a handler");
    await until(() => far.received === LARGE.length && near.drains > 0);
    assertEquals(near.connection.bufferedBytes, 0);
    assertEquals(digest(concatBytes(far.chunks)), digest(LARGE), "kept chunks must stay as they were");
    assert(far.chunks.every((chunk) => chunk.constructor === Uint8Array));
  },
);

test("a handler that borrows gets every byte in order, also of chunks that waited for a pause", () =>
  withSockets(async (sockets) => {
    const hash = createHash("sha1");
    let received = 0;
    let closed = false;
    const { port } = await sockets.listen({}, (connection) => {
      const read = (chunk: Uint8Array) => {
        hash.update(chunk);
        received += chunk.length;
        connection.pause();
        adapter.clock.after(1, () => connection.resume());
      };
      connection.start({ data: read, borrow: read, close: () => closed = true });
    });
    // Two at once would overwrite each other's chunks, if held ones stayed in a shared buffer.
    const [client, [other]] = [await sockets.dial(port), await sockets.pair()];
    other.connection.write(new Uint8Array(4_000_000));
    client.connection.write(LARGE.subarray(0, 4_000_000));
    client.connection.end();
    await until(() => closed);
    assertEquals([received, hash.digest("hex")], [4_000_000, digest(LARGE.subarray(0, 4_000_000))]);
  }));

eachEnd("a small write that was buffered is followed by drain", async (near, far) => {
  near.connection.write(bytes("x"));
  const buffered = near.connection.bufferedBytes > 0;
  await until(() => far.text === "x" && (!buffered || near.drains === 1));
  assertEquals(near.connection.bufferedBytes, 0);
});

eachEnd("a handler that pauses hears nothing until it resumes", async (near, far) => {
  let paused = false;
  let whilePaused = 0;
  far.onData = () => {
    if (paused) whilePaused++;
    paused = true;
    far.connection.pause();
    adapter.clock.defer(() => {
      paused = false;
      far.connection.resume();
    });
  };
  near.connection.write(LARGE.subarray(0, 2_000_000));
  near.connection.end();
  await until(() => far.closed);
  assertEquals([far.received, whilePaused], [2_000_000, 0]);
});

eachEnd("end sends what is buffered and still reads the reply", async (near, far) => {
  far.onData = () => far.received === LARGE.length && far.connection.write(bytes("reply"));
  near.connection.write(LARGE);
  near.connection.end();
  near.connection.write(bytes("too late"));
  await until(() => near.closed && far.closed);
  assertEquals([far.received, near.text], [LARGE.length, "reply"]);
  assertEquals([near.closes, far.closes], [[undefined], [undefined]]);
});

eachEnd("a reply that is still buffered outlives the peer's end", async (near, far) => {
  far.onData = () => far.connection.write(LARGE);
  near.connection.write(bytes("?"));
  near.connection.end();
  await until(() => near.closed && far.closed);
  assertEquals(near.received, LARGE.length);
});

eachEnd("bytes sent to a paused reader outlive the writer", async (near, far, sockets) => {
  far.connection.pause();
  near.connection.write(bytes("last words"));
  await sockets.settle();
  near.connection.destroy();
  await sockets.settle();
  assertEquals([far.received, far.closed], [0, false]);
  far.connection.resume();
  await until(() => far.closed);
  assertEquals(far.text, "last words");
});

eachEnd("destroy is idempotent, drops what is buffered and reports one close, later", async (near, far, sockets) => {
  near.connection.write(LARGE);
  near.connection.destroy();
  near.connection.destroy();
  assertEquals([near.closed, near.connection.bufferedBytes], [false, 0]);
  far.connection.write(bytes("unheard"));
  await until(() => near.closed && far.closed);
  for (const { connection } of [near, far]) {
    connection.write(bytes("x"));
    connection.pause();
    connection.resume();
    connection.end();
    connection.destroy();
  }
  await sockets.settle();
  assertEquals([near.closes, far.closes.length, near.received], [[undefined], 1, 0]);
});

eachEnd("a writer learns that its peer has gone with data unread", async (near, far, sockets) => {
  far.connection.pause();
  near.connection.write(LARGE);
  await sockets.settle();
  far.connection.destroy();
  await until(() => near.closed);
  assertEquals(near.connection.bufferedBytes, 0);
});

test("what arrives before start is kept, the close too", () =>
  withSockets(async (sockets) => {
    let waiting: Connection | undefined;
    const client = await sockets.dial((await sockets.listen({}, (connection) => void (waiting = connection))).port);
    client.connection.write(bytes("early"));
    client.connection.end();
    await sockets.settle();
    const server = sockets.probe(waiting!);
    assertEquals([server.received, server.closed], [0, false]);
    await until(() => server.closed);
    assertEquals(server.text, "early");
  }));

test("a connection can be turned away without being started", () =>
  withSockets(async (sockets) => {
    const client = await sockets.dial((await sockets.listen({}, (connection) => void connection.destroy())).port);
    await until(() => client.closed);
    assertEquals(client.received, 0);
  }));

for (const tls of [undefined, valid]) {
  const suffix = tls ? " (TLS)" : "";

  test(`closing a listener frees its port and leaves its connections open${suffix}`, () =>
    withSockets(async (sockets) => {
      const listener = await sockets.listen({ tls });
      const client = await sockets.dial(listener.port, tls);
      await until(() => sockets.accepted.length === 1);
      await listener.close();
      await listener.close();
      assertEquals(await codeOf(() => sockets.dial(listener.port, tls)), "refused");
      await (await sockets.listen({ port: listener.port, tls })).close();
      await sockets.listen({ port: listener.port, tls });
      client.connection.write(bytes("still here"));
      await until(() => sockets.accepted[0].text === "still here");
    }));

  test(`a port in use is named${suffix}`, () =>
    withSockets(async (sockets) => {
      const { port } = await sockets.listen({ tls });
      const error = await assertRejects(() => sockets.listen({ port, tls }), MusterError, `${HOST}:${port}`);
      assertEquals(error.code, "address-in-use");
    }));

  test(`a signal stops a dial but not an open connection${suffix}`, () =>
    withSockets(async (sockets) => {
      const to = { host: HOST, port: (await sockets.listen({ tls })).port };
      const late = new AbortController();
      const client = sockets.probe(await adapter.dial(to, { tls, signal: late.signal }));
      late.abort();
      await sockets.settle();
      client.connection.write(bytes("alive"));
      await until(() => sockets.accepted[0]?.text === "alive");

      assertEquals(await codeOf(() => adapter.dial(to, { tls, signal: late.signal })), "aborted");
      const early = new AbortController();
      const dialling = adapter.dial(to, { tls, signal: early.signal });
      early.abort();
      assertEquals(await codeOf(() => dialling), "aborted");
    }));
}

test("a closed port refuses, by address and by name", async () => {
  const port = await freePort();
  for (const host of [HOST, "localhost"]) assertEquals(await codeOf(() => adapter.dial({ host, port })), "refused");
});

test("a name whose addresses are given is not looked up, and they are tried in turn", () =>
  withSockets(async (sockets) => {
    for (const tls of [undefined, valid]) {
      const { port } = await sockets.listen({ tls });
      for (const ips of skipWithoutIpv6 ? [[HOST]] : [[HOST], ["::1", HOST]]) {
        const connection = await adapter.dial({ host: "localhost", port }, { ips, tls });
        connection.start({ data() {}, close() {} });
        assertEquals(connection.remote, { host: HOST, port });
        connection.destroy();
      }
    }
    const { port } = await sockets.listen({});
    if (!skipWithoutIpv6) {
      await assertRejects(() => adapter.dial({ host: "localhost", port }, { ips: ["::1"] }), MusterError);
    }
  }));

test("a name is dialled at whichever of its addresses listens", () =>
  withSockets(async (sockets) => {
    const addresses = await adapter.lookup("localhost");
    assert(addresses.includes(HOST));
    for (const host of skipWithoutIpv6 ? [HOST] : addresses) {
      const { port } = await sockets.listen({ host });
      assertEquals((await sockets.dial(port, undefined, "localhost")).connection.remote, { host, port });
    }
  }));

test(
  "an IPv6 peer is reported without brackets, and an IPv4 one without its mapping",
  { skip: skipWithoutIpv6 },
  () =>
    withSockets(async (sockets) => {
      await sockets.dial((await sockets.listen({ host: "::1" })).port, undefined, "::1");
      await until(() => sockets.accepted.length === 1);
      await sockets.dial((await sockets.listen({ host: "::" })).port);
      await until(() => sockets.accepted.length === 2);
      assertEquals(sockets.accepted.map((probe) => probe.connection.remote.host), ["::1", HOST]);
    }),
);

test(
  "an IPv6-only listener leaves the IPv4 port free",
  { skip: skipWithoutIpv6 },
  () =>
    withSockets(async (sockets) => {
      const { port } = await sockets.listen();
      const listen = () => sockets.listen({ host: "::", port, ipv6Only: true });
      if (adapter.ignores?.includes("ipv6Only")) return assertEquals(await codeOf(listen), "address-in-use");
      await listen();
      assertEquals((await sockets.dial(port, undefined, "::1")).connection.remote, { host: "::1", port });
    }),
);
