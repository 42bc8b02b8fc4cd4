/** Loopback addresses other than 127.0.0.1, where libchirp has TLS and a released node has none. */
import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { once } from "node:events";
import { join } from "node:path";
import process from "node:process";
import tls from "node:tls";
import { pathToFileURL } from "node:url";
import { Chirp } from "../../entries/chirp.ts";
import { certificates } from "../support/certificates.ts";
import { releaseRoot } from "../support/release.ts";
import { HANDSHAKE, MESSAGE, readStream, text } from "./captured.ts";

const skip = process.platform !== "linux" && "needs 127.0.0.2";
const { valid, other } = await certificates();
const ECHO = { bind: "127.0.0.2:0", tls: valid, receive: (m) => m.reply(m) };

async function firstFrame(socket: tls.TLSSocket) {
  const chunks = [];
  for await (const chunk of socket) {
    const [frame] = readStream((chunks.push(chunk), chunks)).frames;
    if (frame) return frame;
  }
}

test("a peer that has TLS at 127.0.0.2, as libchirp has, can dial and be dialled", { skip }, async () => {
  const node = await Chirp.listen({ bind: "127.0.0.2:0", synchronous: false, tls: valid });
  const server = tls.createServer({ ...other, requestCert: true }).listen(0, "127.0.0.2");
  try {
    await once(server, "listening");
    const client = tls.connect({ ...other, host: "127.0.0.2", port: node.port, checkServerIdentity: () => undefined });
    client.write(HANDSHAKE);
    client.write(MESSAGE);
    assertEquals((await firstFrame(client))?.flags, 2);

    const sending = node.send(`127.0.0.2:${server.address().port}`, { data: "hello" });
    const [socket] = await once(server, "secureConnection");
    socket.write(HANDSHAKE);
    await sending;
    assert(socket.authorized);
    assertEquals(text((await firstFrame(socket)).data), "hello");
  } finally {
    server.close();
    await node.close();
  }
});

test("at 127.0.0.2, today's nodes, released ones and those without TLS all reach each other", { skip }, async () => {
  const released = (await import(pathToFileURL(join(releaseRoot(), "chirp.ts")).href)).Chirp;
  const kinds = [[Chirp, ECHO], [released, ECHO], [Chirp, { ...ECHO, tls: undefined }]];
  const data = "x".repeat(200_000);
  for (const [caller, callerOptions] of kinds) {
    for (const [callee, calleeOptions] of kinds) {
      // This port starts the plain handshake with the two bytes that start TLS.
      const nodes = [await caller.listen({ ...callerOptions, publicPort: 0x1603 }), await callee.listen(calleeOptions)];
      try {
        assertEquals(text((await nodes[0].request(nodes[1].address, { data })).data), data);
      } finally {
        await Promise.all(nodes.map((node) => node.close()));
      }
    }
  }
});
