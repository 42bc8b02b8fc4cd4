import { test } from "node:test";
import { assert, assertEquals, assertInstanceOf, assertRejects, assertThrows } from "@std/assert";
import { Buffer } from "node:buffer";
import { Server } from "socket.io";
import { Decoder, Encoder } from "socket.io-parser";
import { createAdapter } from "../../src/integrations/socket_io/mod.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { failure, join, together } from "../channel/group.ts";
import { Client, RECOVERY, serverOn, servers, withEngine } from "./socket_io_stage.ts";

/** Socket.IO's own timer is a real one, so this never passes on the simulator. */
const LONG = 100_000;

async function three(serverOptions = {}, options = {}) {
  const world = await servers("abc", serverOptions, options);
  const clients = [];
  for (const io of world.ios) clients.push(await world.client(io));
  return { ...world, clients };
}

for (const [mode, options] of Object.entries({ "without recovery": {}, "with recovery": RECOVERY })) {
  test(`${mode}, broadcasts follow rooms, exclusions, namespaces and the local flag`, async () => {
    const { ios: [a, b], clients, client, settle, errors } = await three(options);
    const outside = await client(b, { namespace: b.of("/other").name });
    clients[1].socket.join(["x", 7]);
    clients[2].socket.join(["x", "y"]);
    a.emit("all");
    a.to("x").to("y").emit("rooms");
    a.to("x").except("y").emit("except");
    a.to(7).emit("number");
    a.to(undefined).emit("nobody");
    a.to(clients[2].id).emit("one");
    a.local.emit("local");
    a.volatile.emit("volatile", 1);
    clients[0].socket.broadcast.emit("others");
    clients[0].socket.emit("own");
    a.of("/other").emit("namespace");
    a.of("/unknown").emit("nowhere");
    await settle();
    assertEquals([...clients, outside].map(({ names }) => names.join(" ")), [
      "all local volatile own",
      "all rooms except number volatile others",
      "all rooms one volatile others",
      "namespace",
    ]);
    assertEquals(errors, []);
  });

  test(`${mode}, whatever can be emitted arrives as it does without an adapter`, async () => {
    const { sim, ios: [a, b], clients, settle } = await three(options);
    const alone = withEngine(new Server());
    const reference = new Client();
    await sim.run(reference.connect(alone));
    const plain = [
      { at: new Date(5), url: new URL("http://example.invalid/"), save() {}, none: undefined, map: new Map([[1, 2]]) },
      [undefined, NaN, -0, "\ud800", "\0", "\u00001", "\0\0"],
      { toJSON: () => ({ id: 1 }) },
      JSON.parse(`{"__proto__": 1}`),
      Array.from({ length: 150 }).reduce((inner) => [inner], 0),
    ];
    const binary = [Buffer.from([1]), { in: [{ toJSON: () => Buffer.from([2]) }] }, ...plain.slice(0, 3)];
    const outgoing = [];
    clients[1].socket.onAnyOutgoing((name) => outgoing.push(name));
    for (const io of [alone, a]) for (const args of [plain, binary]) io.emit("value", ...args);
    b.on("value", (...args) => outgoing.push(args));
    a.serverSideEmit("value", ...binary, new Uint16Array([1, 2, 3]).subarray(1, 2), new Uint8Array([4]).buffer);
    await settle();
    for (const { events } of clients) assertEquals(events, reference.events);
    const views = [Buffer.from([2, 0]), Buffer.from([4])];
    assertEquals(outgoing, ["value", "value", [...reference.events[1].slice(1), ...views]]);
    assertThrows(() => a.emit("value", 1n), TypeError);
  });
}

test("with a parser of the user's, what that carries arrives too", async () => {
  const parser = {
    Encoder: class extends Encoder {
      constructor() {
        super((_, value) => typeof value === "bigint" ? { digits: String(value) } : value);
      }
    },
    Decoder: class extends Decoder {
      constructor() {
        super((_, value) => value?.digits ? BigInt(value.digits) : value);
      }
    },
  };
  const { sim, ios: [a, b], client } = await servers("ab", { parser });
  const far = await client(b, { parser });
  far.answer = (_, n) => n + 1n;
  a.emit("value", 5n, Buffer.from([1]));
  assertEquals(await sim.run(a.timeout(LONG).emitWithAck("add", 1n)), [2n]);
  assertEquals(far.events[0], ["value", 5n, Buffer.from([1])]);
});

test("commands and requests take effect in the order of the code", async () => {
  const { sim, ios: [a], clients, settle } = await three();
  clients[2].socket.data = { user: "ann" };
  a.socketsJoin(["x", "y"]);
  a.in(clients[1].id).socketsLeave("x");
  a.local.socketsLeave("x");
  const [remote, ...rest] = await sim.run(a.in("x").fetchSockets());
  assertEquals([remote.id, remote.data, remote.rooms, rest], [
    clients[2].id,
    { user: "ann" },
    clients[2].socket.rooms,
    [],
  ]);
  clients[2].answer = () => Buffer.from([9]);
  assertEquals(await sim.run(remote.timeout(LONG).emitWithAck("ask")), Buffer.from([9]));
  a.to("y").emit("bye");
  a.disconnectSockets();
  await settle();
  assertEquals(clients.map(({ names, connected }) => [names.at(-1), connected]), Array(3).fill(["bye", false]));
});

test("acknowledgements come from the clients of all servers, or of this one", async () => {
  const { sim, ios: [a], clients } = await three();
  clients.forEach((client, index) => client.answer = () => index);
  assertEquals((await sim.run(a.timeout(LONG).emitWithAck("ask"))).sort(), [0, 1, 2]);
  assertEquals(await sim.run(a.local.timeout(LONG).emitWithAck("ask")), [0]);
  assertEquals(await sim.run(a.to("empty").timeout(LONG).emitWithAck("ask")), []);
  assertEquals(a.sockets.adapter.ackRequests.size, 0);
});

test("a client that does not acknowledge makes the emit time out, and leaves nothing at its server", async () => {
  const { sim, ios: [a], clients } = await three();
  clients[0].answer = clients[1].answer = () => 1;
  const failed = assertRejects(() => a.timeout(50).emitWithAck("ask"), Error, "timed out");
  await sim.advance(10);
  assertEquals(clients[2].socket.acks.size, 1);
  await sim.advance(100);
  await failed;
  assertEquals([clients[2].socket.acks.size, a.sockets.adapter.ackRequests.size], [0, 0]);
});

for (const fault of ["crash", "powerOff"]) {
  test(`after a server's ${fault}, requests settle at the view change with the others' answers`, async () => {
    const { sim, channels, ios: [a, b, c], clients } = await three();
    clients[0].answer = clients[1].answer = () => "client";
    b.on("ask", (answer) => answer("b"));
    c.on("ask", () => {});
    const ask = () => [a.serverSideEmitWithAck("ask"), a.timeout(LONG).emitWithAck("ask")];
    const received = fault === "crash" ? ask() : [];
    await sim.advance(10);
    sim[fault](channels[2]);
    const all = Promise.all([a.fetchSockets().then(({ length }) => length), ...ask(), ...received]);
    const settledAt = all.then(() => channels[0].clock.now());
    let changedAt;
    channels[0].watch("view", () => changedAt = channels[0].clock.now());
    const answers = [["b"], ["client", "client"]];
    assertEquals(await sim.run(all), [2, ...answers, ...received.length > 0 ? answers : []]);
    assert(await settledAt - changedAt < 5);
    assertEquals(await sim.run(a.sockets.adapter.serverCount()), 2);
  });
}

test("a request that a server has received still settles when that server loses power", async () => {
  const { sim, channels, ios: [a, b] } = await servers("ab");
  b.on("ask", () => {});
  const asked = a.serverSideEmitWithAck("ask");
  await sim.advance(10);
  sim.powerOff(channels[1]);
  assertEquals(await sim.run(asked), []);
});

test("a server that lives and does not answer is a timeout, with the others' answers", async () => {
  const { sim, channels, ios: [a, b] } = await servers("abc", {}, { adapter: { requestsTimeout: 700 } });
  b.on("ask", (answer) => (answer("b"), answer("again")));
  const start = channels[0].clock.now();
  const error = await failure(sim, a.serverSideEmitWithAck("ask"), "timeout");
  assertEquals([error.message, error.responses], ["timeout reached: only 1 responses received out of 2", ["b"]]);
  assert(channels[0].clock.now() - start < 710);
  sim.stall(channels[1], 1000);
  await failure(sim, a.timeout(100).fetchSockets(), "timeout");
});

test("only members that run the adapter count as servers, from the first moment to the last", async () => {
  const { sim, channels, ios: [a, b] } = await servers("ab");
  const [worker, late] = [sim.channel(), sim.channel()];
  await join(sim, worker, late);
  await together(sim, ...channels, worker, late);
  serverOn(worker, {}, { name: "other" });
  b.on("ask", (answer) => answer("b"));
  const count = () => sim.run(a.sockets.adapter.serverCount());
  assertEquals([await sim.run(a.serverSideEmitWithAck("ask")), await count()], [["b"], 2]);

  const c = serverOn(late);
  c.on("ask", (answer) => answer("c"));
  assertEquals(await sim.run(c.sockets.adapter.serverCount()), 3);
  await sim.advance(10);
  sim.stall(worker);
  const start = late.clock.now();
  assertEquals((await sim.run(a.serverSideEmitWithAck("ask"))).sort(), ["b", "c"]);
  assertEquals(await sim.run(a.of("/only-here").serverSideEmitWithAck("ask")), []);

  c.sockets.removeAllListeners("ask").on("ask", () => c.close());
  assertEquals([await sim.run(a.serverSideEmitWithAck("ask")), await count()], [["b"], 2]);
  assert(late.clock.now() - start < 100);
  serverOn(late);
  await sim.advance(10);
  assertEquals(await count(), 3);
});

test("a request does not wait for a server that was still loading its state when it came", async () => {
  const { sim, channels, ios: [a] } = await servers("a", RECOVERY);
  const late = sim.channel();
  let asked;
  channels[0].watch("view", () => channels[0].clock.defer(() => asked ??= a.fetchSockets()));
  const unwatch = late.watch("view", () => (unwatch(), serverOn(late, RECOVERY)));
  await join(sim, late);
  await sim.until(() => asked);
  assertEquals(await sim.run(asked, { limit: 100 }), []);
  assertEquals(await sim.run(a.sockets.adapter.serverCount()), 2);
});

test("what a server cannot answer with fails the request at once", async () => {
  const { sim, ios: [a], clients } = await three();
  clients[1].socket.data = { n: 1n };
  const error = await failure(sim, a.fetchSockets(), "handler-failed");
  assert(/^b failed.*BigInt/i.test(error.message), error.message);
});

test("overload is reported, once a turn, and this server's clients still get everything", async () => {
  const limits = { windowBytes: 16_384, queueBytes: 65_536 };
  const { ios: [a], clients, errors, settle } = await three({}, { channel: { limits } });
  const own = [];
  a.sockets.adapter.on("error", (error) => own.push(error));
  for (let n = 0; n < 500; n++) a.emit("text", "x".repeat(1000));
  await settle();
  const unsent = 500 - clients[1].events.length;
  assertEquals([clients[0].events.length, errors.map(({ code }) => code), own], [500, ["overloaded"], errors]);
  assert(unsent > 0 && errors[0].message.includes(`and ${unsent - 1} more`), errors[0].message);
});

for (const [mode, options] of Object.entries({ "without recovery": {}, "with recovery": RECOVERY })) {
  test(`${mode}, before connect and after close it serves its own clients, and says at once what it cannot`, async () => {
    const sim = new Simulator();
    const channel = sim.channel();
    const codes = [];
    channel.watch("error", ({ code }) => codes.push(code));
    const io = serverOn(channel, options);
    const client = new Client();
    async function check(code) {
      await sim.run(client.connect(io));
      io.emit(code);
      for (const request of [io.fetchSockets(), io.serverSideEmitWithAck("ask")].map((it) => it.catch((e) => e))) {
        assertEquals((await request).code, code);
      }
      assertEquals([client.names.at(-1), codes.splice(0), await io.sockets.adapter.serverCount()], [code, [code], 1]);
      assert((await io.local.fetchSockets()).length > 0);
    }
    await check("not-connected");
    await join(sim, channel);
    assertEquals((await sim.run(io.fetchSockets())).length, 1);
    await sim.run(channel.disconnect());
    await check("not-connected");
    await join(sim, channel);
    const other = sim.channel();
    serverOn(other, options);
    await join(sim, other);
    const open = assertRejects(() => io.serverSideEmitWithAck("ask"));
    await sim.run(channel.close());
    assertInstanceOf(await open, Error);
    await check("closed");
    assertEquals(client.recovered, false);
  });
}

test("without a quorum each side of a split goes on by itself, and they work as one again after it", async () => {
  const { sim, channels, ios: [a, b], clients, isolate, heal, errors } = await three(RECOVERY, {
    channel: { quorum: 2 },
  });
  await isolate(channels[0]);
  a.emit("minority");
  b.emit("majority");
  assertEquals([(await sim.run(a.fetchSockets())).length, (await sim.run(b.fetchSockets())).length], [1, 2]);
  await heal();
  a.emit("merged");
  assertEquals((await sim.run(a.fetchSockets())).length, 3);
  assertEquals(clients.map(({ names }) => names.join(" ")), ["minority merged", "majority merged", "majority merged"]);
  assertEquals(errors, []);
});

test("namespaces come and go by the thousand without a message", async () => {
  const { sim, channels, ios: [a, b], client, settle } = await servers("ab", { cleanupEmptyChildNamespaces: true });
  channels[0].resetStats();
  for (let n = 0; n < 2000; n++) a.of(`/${n}`);
  await sim.advance(10);
  assertEquals(channels[0].stats().sent.messages, 0);
  b.of(/^\/\d+$/);
  for (const name of ["first", "second"]) {
    const visitor = await client(b, { namespace: "/1999" });
    a.of("/1999").emit(name);
    await settle();
    visitor.drop();
    await sim.advance(1);
    assertEquals([visitor.names, b._nsps.has("/1999")], [[name], false]);
  }
});

test("a run of packets for one client is written with its TCP socket corked, and a lone one is not", async () => {
  const { ios: [a], client } = await servers("a");
  const { conn } = (await client(a)).socket;
  const calls = [];
  conn.transport.socket = { _socket: { cork: () => calls.push("cork"), uncork: () => calls.push("uncork") } };
  conn.emit("flush", ["one"]);
  conn.emit("flush", ["one", "two"]);
  calls.push("written");
  await Promise.resolve();
  assertEquals(calls, ["cork", "written", "uncork"]);
});

test("a wrong option, or one adapter for two servers, is named", () => {
  const channel = new Simulator().channel();
  assertThrows(() => createAdapter(channel, { requestTimeout: 1 }), TypeError, "requestsTimeout");
  assertThrows(() => createAdapter(undefined), TypeError, "needs a channel");
  const adapter = createAdapter(channel);
  new Server({ adapter });
  assertThrows(() => new Server({ adapter }), TypeError, `"name"`);
});
