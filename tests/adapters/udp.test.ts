import process from "node:process";
import { test } from "node:test";
import { assert, assertEquals, assertRejects } from "@std/assert";
import type { DatagramSocket, Endpoint, SendFailure } from "../../src/base/adapter.ts";
import { MusterError } from "../../src/base/errors.ts";
import { adapter, bytes, HOST, skipWithoutIpv6, text, until } from "./sockets.ts";

interface Peer {
  socket: DatagramSocket;
  at: Endpoint;
  heard: { data: Uint8Array; from: Endpoint }[];
}

async function withPeers(hosts: string[], body: (...peers: Peer[]) => Promise<void>) {
  const peers = await Promise.all(hosts.map(async (host) => {
    const heard: Peer["heard"] = [];
    const socket = await adapter.bindDatagram({ host, port: 0 }, (data, from) => heard.push({ data, from }));
    return { socket, heard, at: { host, port: socket.port } };
  }));
  try {
    await body(...peers);
  } finally {
    await Promise.all(peers.map(({ socket }) => socket.close()));
  }
}

test("a datagram that is too long for the system is reported as that", async () => {
  const failures: SendFailure[] = [];
  const socket = await adapter.bindDatagram({ host: HOST, port: 0, sendFailed: (it) => failures.push(it) }, () => {});
  try {
    const to = { host: HOST, port: socket.port };
    socket.send(new Uint8Array(65_520), to);
    assertEquals(failures, []);
    await until(() => failures.length > 0);
    assertEquals(failures.map(({ reason: _, ...rest }) => rest), [{ to, bytes: 65_520, tooLong: true }]);
  } finally {
    await socket.close();
  }
});

test("datagrams keep their bounds and name their sender", () =>
  withPeers([HOST, HOST], async (a, b) => {
    const sent = [bytes("__part__").subarray(2, 6), adapter.randomBytes(65_507), bytes("x")];
    for (const [index, data] of sent.entries()) {
      a.socket.send(data, b.at);
      await until(() => b.heard[index]);
    }
    assertEquals(b.heard, sent.map((data) => ({ data, from: a.at })));
  }));

test("a kept datagram holds no large buffer", () =>
  withPeers([HOST, HOST], async (a, b) => {
    a.socket.send(bytes("small"), b.at);
    await until(() => b.heard.length === 1);
    assert(b.heard[0].data.buffer.byteLength < 100);
  }));

test("a socket that waits for its next datagram sets little memory aside for it", () => {
  const before = process.memoryUsage().external;
  return withPeers(Array(16).fill(HOST), async (...peers) => {
    for (const { socket, at } of peers) socket.send(bytes("first"), at);
    await until(() => peers.every(({ heard }) => heard.length === 1));
    const eachBytes = (process.memoryUsage().external - before) / 16;
    assert(eachBytes < 1024 * 1024, `${eachBytes} bytes`);
  });
});

test("bursts that fit the kernel's default buffer arrive whole", () =>
  withPeers([HOST, HOST], async (a, b) => {
    for (let burst = 1; burst <= 20; burst++) {
      for (let index = 0; index < 50; index++) a.socket.send(new Uint8Array(1400), b.at);
      await until(() => b.heard.length === burst * 50);
    }
  }));

test("dead peers cost a live one nothing", () =>
  withPeers([HOST, HOST, HOST], async (a, live, dead) => {
    await dead.socket.close();
    for (let index = 0; index < 60; index++) {
      for (let count = 0; count <= index % 4; count++) a.socket.send(bytes("anyone?"), dead.at);
      a.socket.send(Uint8Array.of(index), live.at);
    }
    await until(() => live.heard.length === 60);
    assertEquals(new Set(live.heard.map(({ data }) => data[0])).size, 60);
    live.socket.send(bytes("back"), a.at);
    await until(() => a.heard.length === 1);
  }));

test("a datagram sent just before close leaves, and the port is free afterwards", () =>
  withPeers([HOST, HOST], async (a, b) => {
    a.socket.send(bytes("bye"), b.at);
    await a.socket.close();
    await (await adapter.bindDatagram(a.at, () => {})).close();
    a.socket.send(bytes("too late"), b.at);
    await until(() => b.heard.length > 0);
    assertEquals(b.heard.map(({ data }) => text(data)), ["bye"]);
  }));

test("a send that cannot work is dropped and harms no other", () =>
  withPeers([HOST, HOST], async (a, b) => {
    a.socket.send(new Uint8Array(70_000), b.at);
    a.socket.send(bytes("port"), { host: HOST, port: 70_000 });
    a.socket.send(bytes("family"), { host: "::1", port: b.at.port });
    a.socket.send(bytes("name"), { host: "localhost", port: b.at.port });
    a.socket.send(bytes("good"), b.at);
    await until(() => b.heard.length > 0);
    assertEquals(b.heard.map(({ data }) => text(data)), ["good"]);
  }));

test("a UDP port in use is named", () =>
  withPeers([HOST], async (a) => {
    const error = await assertRejects(() => adapter.bindDatagram(a.at, () => {}), MusterError, String(a.at.port));
    assertEquals(error.code, "address-in-use");
  }));

test(
  "a socket on :: talks with both families, and reports IPv4 peers plainly",
  { skip: skipWithoutIpv6 },
  () =>
    withPeers(["::", HOST, "::1"], async (both, ...peers) => {
      for (const [index, peer] of peers.entries()) {
        peer.socket.send(bytes("hello"), { host: peer.at.host, port: both.at.port });
        await until(() => both.heard[index]);
        assertEquals(both.heard[index].from, peer.at);
        both.socket.send(bytes("back"), peer.at);
        await until(() => peer.heard.length === 1);
      }
    }),
);
