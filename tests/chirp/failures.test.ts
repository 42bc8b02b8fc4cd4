import { assert, assertEquals, assertMatch, assertRejects } from "@std/assert";
import { concatBytes } from "../../src/base/bytes.ts";
import { ACK, WANTS_ACK } from "../../src/chirp/frame.ts";
import { bytes, HANDSHAKE, MESSAGE, text } from "./captured.ts";
import { failure, failures, never, type Raw, story } from "./world.ts";

const NOTHING = new Uint8Array();

story("a refusal rejects the sends to that address and no others", async (world) => {
  const [a, b] = [await world.node(), await world.node()];
  const nobody = `${b.host.ip}:1`;
  const [codes] = await Promise.all([failures(a.send(nobody, {}), a.request(nobody, {})), a.send(b.address, {})]);
  assertEquals([codes, a.stats().peers], [["refused no", "refused no"], 1]);
});

story("connecting times out after twice the timeout, for a silent host or a silent listener", async (world) => {
  const [a, off] = [await world.node({ timeout: 1000 }), await world.node()];
  world.sim.powerOff(off.host);
  for (const address of [off.address, (await world.rawServer(NOTHING)).address]) {
    const startMs = world.sim.now;
    assertEquals(await failure(a.send(address, {})), "timeout no");
    assertEquals(Math.round((world.sim.now - startMs) / 100), 20);
  }
});

story("a missing ack times out the message in flight as maybe, and those behind it as not delivered", async (world) => {
  const [a, b] = [await world.node(), await world.node({ receive: () => world.sleep(6000) })];
  assertEquals(await failures(a.send(b.address, {}), a.send(b.address, {})), ["timeout maybe", "timeout no"]);
  assertEquals([Math.round(world.sim.now / 100), b.heard.length], [50, 1]);
});

story(
  "an asynchronous send times out when the peer takes nothing, and what had resolved still arrives",
  async (world) => {
    const a = await world.node({ synchronous: false });
    const b = await world.node({ receive: () => b.heard.length === 1 ? world.sleep(8000) : undefined });
    let sent = 0;
    const flood = async () => {
      for (; sent < 1000; sent++) await a.send(b.address, { data: new Uint8Array(100_000) });
    };
    assertEquals(await failure(flood()), "timeout no");
    await world.until(() => b.heard.length === sent);
  },
);

const MISBEHAVIOURS: Record<string, (raw: Raw) => void> = {
  protocol: (raw) => raw.write(ACK | WANTS_ACK),
  "too-large": (raw) => raw.write(0, undefined, new Uint8Array(1001)),
  unreachable: (raw) => raw.connection.destroy(),
};

for (const [code, misbehave] of Object.entries(MISBEHAVIOURS)) {
  story(`"${code}" rejects only the message in flight, and the next goes on a new connection`, async (world) => {
    const a = await world.node({ maxMessageBytes: 1000 });
    const { address, accepted } = await world.rawServer();
    const [first, second] = [failure(a.send(address, { data: "1" })), a.send(address, { data: "2" })];
    await world.until(() => accepted[0]?.frames.length);
    misbehave(accepted[0]);
    assertEquals(await first, `${code} maybe`);
    await world.until(() => accepted[0].closed && accepted[1]?.frames.length);
    const [frame] = accepted[1].frames;
    accepted[1].write(ACK, frame.identity);
    await second;
    assertEquals([text(frame.data), a.heard], ["2", []]);
  });
}

story("a server that closes before its handshake is a protocol error", async (world) => {
  const a = await world.node();
  const { address, accepted } = await world.rawServer(bytes("bye"));
  const sending = failure(a.send(address, {}));
  await world.until(() => accepted[0]);
  accepted[0].connection.end();
  assertEquals(await sending, "protocol no");
});

story("an oversized message is refused at once, and one of the largest size is not", async (world) => {
  const [a, b] = [await world.node({ maxMessageBytes: 70_000 }), await world.node({ maxMessageBytes: 70_000 })];
  const sized = (header: number, data: number) =>
    a.send(b.address, { header: new Uint8Array(header), data: new Uint8Array(data) });
  assertEquals(await failures(sized(65_536, 0), sized(1, 70_000)), ["too-large no", "too-large no"]);
  await sized(65_535, 4465);
});

story("a full queue refuses, by count and by bytes", async (world) => {
  const b = await world.node();
  for (const limit of [{ maxQueuedMessages: 2 }, { maxQueuedBytes: 2100 }]) {
    const a = await world.node(limit);
    const [first, second, third] = [1, 2, 3].map(() => a.send(b.address, { data: new Uint8Array(1000) }));
    assertEquals([await failure(third), a.stats().queuedMessages], ["overloaded no", 2]);
    await Promise.all([first, second]);
    await a.send(b.address, { data: new Uint8Array(5000) });
  }
});

story("an aborted send says whether it had left, and a withdrawn one never does", async (world) => {
  const [a, b] = [await world.node(), await world.node({ receive: () => world.sleep(100) })];
  const controller = new AbortController();
  const { signal } = controller;
  const sends = failures(
    a.send(b.address, { data: "1" }, { signal }),
    a.send(b.address, { data: "2" }, { signal }),
    a.request(b.address, { data: "3" }, { signal }),
  );
  const last = a.send(b.address, { data: "4" });
  await world.until(() => b.heard.length > 0);
  controller.abort();
  assertEquals(await sends, ["aborted maybe", "aborted no", "aborted no"]);
  assertEquals(await failure(a.send(b.address, {}, { signal })), "aborted no");
  await last;
  assertEquals(b.heard.map(({ data }) => text(data)), ["1", "4"]);
});

story("a request without a reply times out, and says how far it got", async (world) => {
  const [a, mute, stuck] = [await world.node(), await world.node(), await world.node({ receive: never })];
  assertEquals(await failure(a.request(mute.address, {})), "timeout yes");
  const startMs = world.sim.now;
  const requests = [1, 2].map(() => a.request(stuck.address, {}, { timeout: 200 }));
  assertEquals([await failures(...requests), Math.round(world.sim.now - startMs)], [
    ["timeout maybe", "timeout no"],
    200,
  ]);
  await assertRejects(() => a.request(`${mute.host.ip}:5`, {}, { timeout: -1 }), RangeError, "timeout");
  assertEquals([a.stats().pendingRequests, a.stats().peers], [0, 2]);
});

story("closing rejects every send and request, each as far as it got", async (world) => {
  const [a, mute, stuck, off] = [
    await world.node(),
    await world.node(),
    await world.node({ receive: never }),
    await world.node(),
  ];
  world.sim.powerOff(off.host);
  const pending = failures(
    a.request(mute.address, {}),
    a.send(stuck.address, {}),
    a.request(stuck.address, {}),
    a.send(off.address, {}),
  );
  await world.sleep(100);
  await Promise.all([a.close(), a[Symbol.asyncDispose]()]);
  assertEquals(await pending, ["closed yes", "closed maybe", "closed no", "closed no"]);
  assertEquals([await failure(a.send(mute.address, {})), a.host.handles], ["closed no", 0]);
});

story("a handler may close its node, and its ack still leaves", async (world) => {
  const a = await world.node();
  const b = await world.node({ receive: () => void b.close() });
  await a.send(b.address, {});
});

story("closing gives up on a peer that has gone silent", async (world) => {
  const [a, b] = [await world.node(), await world.node()];
  await a.send(b.address, {});
  world.sim.powerOff(b.host);
  await a.close();
  assert(world.sim.now < 5100);
});

story("junk closes its own connection, with one complaint a second", async (world) => {
  const [a, b] = [await world.node(), await world.node()];
  const junk = bytes("GET / HTTP/1.1\r\nHost: example.test\r\nUser-Agent: a browser\r\n\r\n");
  const raws = await Promise.all([1, 2, 3].map(() => world.rawClient(b, junk)));
  await a.send(b.address, {});
  await world.until(() => raws.every((raw) => raw.closed) && b.stats().peers === 1);
  assertEquals([b.heard.length, b.logs.length], [1, 1]);
});

story("an incoming handshake has a deadline, and silent connections give way to real ones", async (world) => {
  const [a, b, c] = [await world.node(), await world.node({ maxConnections: 2 }), await world.node()];
  const silent = [await world.rawClient(b, NOTHING), await world.rawClient(b, HANDSHAKE.subarray(0, 17))];
  await a.send(b.address, {});
  await world.sleep(9000);
  assertEquals(silent.map((raw) => raw.closed), [true, false]);
  await world.sleep(1100);
  assert(silent[1].closed);

  await world.rawClient(b);
  await world.sleep(100);
  assertEquals(await failure(c.send(b.address, {})), "protocol no");
  assertMatch(b.logs[0], /maxConnections/);
});

story("a peer that asks for acks and reads none is cut off", async (world) => {
  const node = await world.node();
  const raw = await world.rawClient(node);
  raw.connection.pause();
  const burst = concatBytes(Array(10_000).fill(MESSAGE));
  for (let round = 0; round < 50 && (round === 0 || node.stats().connections > 0); round++) {
    raw.connection.write(burst);
    await world.sleep(100);
    node.heard.length = 0;
  }
  assertEquals(node.stats().connections, 0);
});

story("a wrong address or content is a TypeError, as a rejection", async (world) => {
  const a = await world.node();
  for (const to of ["no port", "0.0.0.0:1", "10.0.0.1:0", "::1:5", 5, undefined]) {
    await assertRejects(() => a.send(to as string, {}), TypeError);
  }
  const unwrapped = [undefined, "text", bytes("raw"), bytes("raw").buffer];
  for (const content of [...unwrapped, { data: 5 }, { header: {} }, { identity: bytes("short") }, { dta: "" }]) {
    await assertRejects(() => a.send(a.address, content as never), TypeError, "chirp message");
  }
  assertEquals(a.stats().peers, 0);
});

story("without TLS, nothing goes beyond loopback unless encryption is turned off", async (world) => {
  const [a, b] = [await world.node({ encrypt: "remote", bind: "127.0.0.1:2998" }), await world.node()];
  assertEquals(await failures(a.send(b.address, {}), a.send(`${b.host.name}:2998`, {})), [
    "tls-failed no",
    "tls-failed no",
  ]);
  assertEquals([await failure(a.send("unknown.test:2998", {})), b.stats().connections], ["unreachable no", 0]);
});
