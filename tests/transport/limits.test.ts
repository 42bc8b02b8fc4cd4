import { readFileSync } from "node:fs";
import { test } from "node:test";
import { assert, assertEquals, assertRejects, assertStringIncludes } from "@std/assert";
import { HANDSHAKE_TIMEOUT_MS, MAX_HANDSHAKES } from "../../adapters/stream_tcp.ts";
import { MusterError } from "../../mod.ts";
import { resolveSettings } from "../../src/channel/settings.ts";
import { MAX_FOUND } from "../../src/discovery/discovery.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { MAX_PEERS } from "../../src/transport/carrier.ts";
import { MAX_WAITING_BYTES } from "../../src/transport/in_order.ts";
import { MAX_PARTIAL_BYTES, MAX_PARTIAL_FRAMES } from "../../src/transport/pieces.ts";
import { MAX_STRANGERS } from "../../src/transport/tcp_inbound.ts";
import { LINK_BUFFER_BYTES } from "../../src/transport/tcp_link.ts";
import { MAX_VALUE_BYTES, MAX_VALUE_DEPTH, MAX_VALUE_ELEMENTS } from "../../src/codec/limits.ts";
import { MAX_FRAME_BYTES } from "../../src/wire/frame.ts";
import { WIRE_LIMITS } from "../../src/wire/limits.ts";
import { sealedPair } from "./sealed_pair.ts";
import { frameOf } from "./station.ts";

const MIB = 1024 * 1024;

test("the table of limits has the figures that the code has", () => {
  const rows = readFileSync(new URL("../../docs/security.md", import.meta.url), "utf8").split("\n");
  const defaults = new Map(rows.map((row) => row.split("|").map((cell) => cell.trim())).map(([, a, b]) => [a, b]));
  const size = (bytes: number) => bytes < MIB ? `${bytes / 1024} KiB` : `${bytes / MIB} MiB`;
  const count = (number: number) => number.toLocaleString("en-US");
  const { limits } = resolveSettings({});
  const expected = {
    "A message's payload": size(limits.messageBytes),
    "A message's headers": `${WIRE_LIMITS.headerCount}, of ${size(WIRE_LIMITS.headerBytes)}`,
    "Nesting in a payload": `${MAX_VALUE_DEPTH} levels`,
    "Elements in a payload": count(MAX_VALUE_ELEMENTS),
    "An encoded value": size(MAX_VALUE_BYTES),
    "Members in a view": count(WIRE_LIMITS.members),
    "`meta`": size(WIRE_LIMITS.metaBytes),
    "A name (of a member, site, cluster, scope, type, method or state)": `${WIRE_LIMITS.nameLength} characters`,
    "Pending calls and acknowledged sends": count(limits.pendingCalls),
    "Sent and not yet consumed": size(limits.windowBytes),
    "Sends that wait for credit": size(limits.queueBytes),
    "A frame": size(MAX_FRAME_BYTES),
    "Half-assembled frames over UDP": `${MAX_PARTIAL_FRAMES}, of ${size(MAX_PARTIAL_BYTES)}`,
    "Connections that have shown no valid frame": `${MAX_STRANGERS}, `,
    "Unfinished TLS handshakes": `${MAX_HANDSHAKES}, for ${HANDSHAKE_TIMEOUT_MS / 1000} s`,
    "Addresses, accepted connections, sessions": count(MAX_PEERS),
    "Unsent bytes for one TCP peer": size(LINK_BUFFER_BYTES),
    "Frames being sealed or opened, on Deno": size(MAX_WAITING_BYTES),
    "Addresses from one discovery source": count(MAX_FOUND),
  };
  for (const [what, figure] of Object.entries(expected)) assertStringIncludes(`|${defaults.get(what)}`, `|${figure}`);
});

test("a message may have as many headers as the limit, and no more", async () => {
  const sim = new Simulator();
  const [a, b] = [sim.channel(), sim.channel()];
  const counts: number[] = [];
  b.on("said", ({ headers }) => void counts.push(Object.keys(headers).length));
  for (const channel of [a, b]) await sim.run(channel.connect("test"));
  const send = (length: number) =>
    sim.run(a.send("said", 1, { headers: Object.fromEntries(Array.from({ length }, (_, i) => [`h${i}`, "x"])) }));
  assertEquals((await assertRejects(() => send(WIRE_LIMITS.headerCount + 1), MusterError)).code, "too-large");
  await send(WIRE_LIMITS.headerCount);
  await sim.until(() => counts.length > 0);
  assertEquals(counts, [WIRE_LIMITS.headerCount]);
});

test("a newcomer to a full group stays out, is counted, and gets in when there is room", async () => {
  // The real limit would take 257 members.
  const { members } = WIRE_LIMITS;
  Object.assign(WIRE_LIMITS, { members: 3 });
  try {
    const sim = new Simulator();
    const channels = Array.from({ length: 4 }, () => sim.channel());
    for (const channel of channels) await sim.run(channel.connect("test"));
    await sim.advance(5000);
    assertEquals(channels.map(({ view }) => view.members.length), [3, 3, 3, 1]);
    assert(channels[3].stats().drops["group-full"] > 0);
    await sim.run(channels[1].close());
    await sim.until(() => channels[3].view.members.length === 3);
  } finally {
    Object.assign(WIRE_LIMITS, { members });
  }
});

test("a UDP sender backs off under loss, and speeds up again after it", async () => {
  const sim = new Simulator({ network: { delay: 5, jitter: 0 } });
  const [a, b] = [sim.channel({ transport: "udp" }), sim.channel({ transport: "udp" })];
  for (const channel of [a, b]) await sim.run(channel.connect("test"));
  a.send("bulk", new Uint8Array(8 * MIB)).catch(() => {});
  const inFlightAfter = async (ms: number) => (await sim.advance(ms), a.stats().queues.unackedBytes);

  const open = await inFlightAfter(25);
  let packets = 0;
  const stop = sim.filter(({ bytes }) => bytes.length > 1000 && ++packets % 20 === 0 ? "drop" : undefined);
  const lossy = await inFlightAfter(400);
  stop();
  const recovered = await inFlightAfter(600);
  assert(lossy > 0 && lossy < open / 4 && recovered > 2 * lossy, `${open}, ${lossy} and ${recovered} bytes in flight`);
});

test("a replayed greeting draws one answer, no larger and not to its source, and proves nothing", () => {
  const { alice, bob } = sealedPair();
  alice.level.send([bob.address], frameOf("held until bob answers"));
  const [{ frame }] = alice.outbox;
  for (let i = 0; i < 3; i++) {
    assertEquals(bob.level.frame(frame, { host: "10.0.0.9", port: 1 }), "unknown");
    const answers = bob.outbox.splice(0).map((answer) => [answer.to, answer.frame.length <= frame.length]);
    assertEquals(answers, [[[alice.address], true]]);
  }
});
