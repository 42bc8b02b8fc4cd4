import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { Buffer } from "node:buffer";
import { join, together } from "../channel/group.ts";
import { ownSeeds } from "../support/seeds.ts";
import { runSeed } from "./socket_io_soak.ts";
import { Client, RECOVERY, servers } from "./socket_io_stage.ts";

/** Three servers, and at the first a client that is in a room and has an offset. */
async function start(serverOptions = RECOVERY, options = {}) {
  const world = await servers("abc", serverOptions, options);
  const [a] = world.ios;
  a.on("connection", (socket) => {
    if (socket.recovered) return;
    socket.join("room");
    socket.data.since = new Date(5);
    socket.emit("hello");
  });
  const ann = await world.client(a);
  await world.settle();
  ann.events.length = 0;
  const moveTo = (io) => world.sim.run(ann.connect(io)).then(() => world.sim.advance(10));
  return { ...world, ann, moveTo };
}

/** Drops a client's connection, and acts once its server has noticed. */
async function away(client, act) {
  await new Promise((resolve) => (client.socket.once("disconnect", resolve), client.drop()));
  act();
}

test("after a crash, another server gives a client its id, rooms, data and what it missed", async () => {
  const { sim, channels, ios: [a, b, c], ann, moveTo, settle, errors } = await start();
  const { id } = ann;
  ann.deaf = true;
  ann.socket.emit("own", Buffer.from([1]));
  a.local.emit("local");
  b.local.emit("elsewhere");
  a.volatile.emit("volatile");
  await settle();
  sim.crash(channels[0]);
  c.to("room").emit("room");
  c.to("other").emit("other");
  c.except("room").emit("except");
  c.of("/other").emit("namespace");
  await moveTo(b);
  c.to("room").emit("live");
  await settle();
  assertEquals([ann.recovered, ann.id, [...ann.socket.rooms]], [true, id, [id, "room"]]);
  assertEquals([ann.socket.data, errors], [{ since: new Date(5) }, []]);
  assertEquals(ann.events, [["own", Buffer.from([1])], ["local"], ["room"], ["live"]]);
});

test("nothing is missed or repeated when two servers saw the senders in different orders", async () => {
  const { sim, channels, ios: [a, b, c], ann, moveTo } = await start();
  sim.block(channels[2], channels[1]);
  c.emit("c1");
  await sim.advance(10);
  ann.deaf = true;
  b.emit("b1");
  a.emit("a1");
  await sim.advance(10);
  const moved = ann.connect(b);
  await sim.advance(100);
  sim.heal();
  await sim.run(moved);
  await sim.advance(1000);
  assertEquals([ann.recovered, ann.names], [true, ["c1", "b1", "a1"]]);
  await moveTo(c);
  assertEquals([ann.recovered, ann.names], [true, ["c1", "b1", "a1"]]);
});

test("each packet of a replay has an offset from which another server can go on", async () => {
  const { sim, channels, ios: [, b, c], ann, moveTo, settle } = await start();
  const offsets = [];
  ann.deaf = true;
  for (const round of [1, 2]) {
    b.emit(`b${round}`);
    c.emit(`c${round}`);
    await settle();
    if (round === 1) sim.crash(channels[0]);
    await together(sim, channels[1], channels[2]);
  }
  ann.events.push = (event) => offsets.push([event[0], ann.offset]);
  await moveTo(b);
  assertEquals(offsets.length, 4);
  for (const [index, [, offset]] of offsets.entries()) {
    Object.assign(ann, { offset, events: [] });
    await moveTo(c);
    assertEquals(ann.names.sort(), offsets.slice(index + 1).map(([name]) => name).sort());
  }
});

test("a packet is replayed by the rooms that the socket was in when it was sent", async () => {
  const { sim, channels, ios: [, b, c], ann, moveTo, settle } = await start();
  ann.deaf = true;
  for (const change of [() => {}, () => (ann.socket.leave("room"), ann.socket.join("next"))]) {
    change();
    const step = ann.socket.rooms.has("room") ? "before" : "after";
    for (const room of ["room", "next"]) c.to(room).emit(`${room} ${step}`);
    c.except("next").emit(`except ${step}`);
    await settle();
  }
  sim.crash(channels[0]);
  await moveTo(b);
  assertEquals([ann.names, [...ann.socket.rooms]], [["room before", "except before", "next after"], [ann.id, "next"]]);
});

test("a client that comes before its old server has noticed takes the session from it", async () => {
  const { sim, ios: [a, b], ann, moveTo } = await start();
  for (const io of [b, b, a]) {
    const old = ann.socket;
    old.data.visits = (old.data.visits ?? 0) + 1;
    await moveTo(io);
    assertEquals([ann.recovered, old.connected, ann.socket.data.visits], [true, false, old.data.visits]);
    assertEquals((await sim.run(a.fetchSockets())).map(({ id }) => id), [ann.id]);
  }
});

test("a change of the data survives a crash: after an emit, a client's event, or a second", async () => {
  const changes = [
    ({ ann }) => (ann.socket.data.n = 1, ann.socket.emit("saved"), 10),
    ({ ann }) => (ann.socket.on("set", () => ann.socket.data.n = 1), ann.emit("set"), 10),
    ({ ann }) => (ann.socket.data.n = 1, 1010),
  ];
  for (const change of changes) {
    const world = await start();
    await world.sim.advance(change(world));
    world.sim.crash(world.channels[0]);
    await world.moveTo(world.ios[1]);
    assertEquals(world.ann.socket.data.n, 1, String(change));
  }
});

test("a server that joined after the client's last packet recovers it, when all the old ones are gone", async () => {
  const { sim, channels, ios: [, b], ann, moveTo, add, errors } = await start();
  ann.deaf = true;
  b.emit("before the deploy");
  const fresh = await add("d");
  for (const [index, channel] of channels.slice(0, 3).entries()) {
    if (index === 0) sim.crash(channel);
    else await sim.run(channel.close());
  }
  await moveTo(fresh);
  assertEquals([ann.recovered, ann.names, errors], [true, ["before the deploy"], []]);
});

test("what is sent during a slow middleware is not lost, and nothing is sent before the middleware agrees", async () => {
  const { sim, ios: [, b, c], ann, moveTo } = await start({ connectionStateRecovery: { skipMiddlewares: false } });
  let refuses = true;
  b.use(async (_, next) => {
    c.emit(refuses ? "first" : "second");
    await sim.sleep(50);
    next(refuses ? new Error("not now") : undefined);
  });
  await moveTo(b);
  assertEquals(ann.connected, false);
  ann.drop();
  refuses = false;
  await moveTo(b);
  assertEquals([ann.recovered, ann.names], [true, ["first", "second"]]);
});

test("a client recovers from a server that lost power, once the view has changed", async () => {
  const { sim, channels, ios: [, b, c], ann, moveTo } = await start();
  sim.powerOff(channels[0]);
  c.emit("meanwhile");
  const abandoned = ann.connect(b);
  await sim.advance(1000);
  ann.drop();
  await sim.run(abandoned);
  await moveTo(b);
  assertEquals([ann.recovered, ann.names, ann.socket.connected, b.sockets.sockets.size], [
    true,
    ["meanwhile"],
    true,
    1,
  ]);
});

test("a client recovers although its server dies the moment that it hears of its session or a new room", async () => {
  for (const last of ["hello", "joined"]) {
    const { sim, channels, ios: [a, b] } = await start();
    const bob = Object.assign(new Client(), { buffered: true });
    bob.events.push = ([name]) => name === last && sim.crash(channels[0]);
    await sim.run(bob.connect(a));
    if (last === "joined") {
      await sim.advance(10);
      bob.socket.join("late");
      bob.socket.emit("joined");
    }
    await together(sim, channels[1], channels[2]);
    await sim.run(bob.connect(b));
    assertEquals([bob.recovered, bob.socket.rooms.has("late")], [true, last === "joined"]);
  }
});

test("a volatile packet that ends in a string does not spoil the offset", async () => {
  const { ios: [, b], ann, moveTo, settle } = await start();
  b.volatile.emit("typing", "bob");
  await settle();
  await moveTo(b);
  assertEquals([ann.recovered, ann.events], [true, [["typing", "bob"]]]);
});

test("commands that reached a socket, or would not have changed it, do not keep its client from recovering", async () => {
  const { ios: [a, b, c], ann, moveTo, settle } = await start();
  ann.deaf = true;
  for (const io of [a, b]) (io.socketsJoin("brief"), io.socketsLeave("brief"), await settle());
  c.socketsJoin("new");
  await settle();
  await away(ann, () => {
    b.socketsJoin("room");
    b.socketsLeave("other");
    b.except("room").disconnectSockets();
    b.local.disconnectSockets();
  });
  await moveTo(b);
  assertEquals([ann.recovered, [...ann.socket.rooms], ann.events], [true, [ann.id, "room", "new"], []]);
});

test("a new session is not given packets from before it began, although its client has an older offset", async () => {
  const { ios: [, b, c], ann, moveTo, settle } = await start();
  ann.socket.disconnect();
  b.emit("before");
  await settle();
  await moveTo(b);
  await away(ann, () => b.emit("since"));
  await moveTo(c);
  assertEquals([ann.recovered, ann.names], [true, ["since"]]);
});

test("a server that could not send a packet at once stops recovering those who missed it", async () => {
  const { ios: [a], ann, moveTo } = await start(RECOVERY, { channel: { limits: { messageBytes: 100_000 } } });
  await away(ann, () => a.emit("text", "x".repeat(200_000)));
  await moveTo(a);
  assertEquals(ann.recovered, false);
});

test("a packet from before a leave is replayed, although it reaches the new server after the client", async () => {
  const { sim, channels, ios: [, b, c], ann } = await start();
  ann.deaf = true;
  sim.block(channels[2], channels[1]);
  c.to("room").emit("in time");
  await sim.advance(10);
  ann.socket.leave("room");
  const moved = ann.connect(b);
  await sim.advance(100);
  sim.heal();
  await sim.run(moved);
  await sim.advance(1000);
  assertEquals([ann.recovered, ann.names], [true, ["in time"]]);
});

test("a session cannot be recovered in another namespace", async () => {
  const { sim, ios: [, b], ann } = await start();
  b.of("/admin");
  const stranger = Object.assign(new Client({ namespace: "/admin" }), { pid: ann.pid, offset: ann.offset });
  await sim.run(stranger.connect(b));
  assertEquals([stranger.connected, stranger.recovered], [true, false]);
});

test("a client is not recovered if its packets were dropped, or it missed a command, during a middleware", async () => {
  for (const act of [(io) => io.emit("text", "x".repeat(30_000)), (io) => io.socketsLeave("room")]) {
    const options = { adapter: { recoveryBytes: 25_000 } };
    const world = await start({ connectionStateRecovery: { skipMiddlewares: false } }, options);
    const { sim, ios: [, b, c], ann, moveTo } = world;
    b.use((_, next) => (act(c), sim.sleep(20).then(() => next())));
    await moveTo(b);
    assertEquals(ann.connected, false);
    await moveTo(c);
    assertEquals([ann.connected, ann.recovered], [true, false]);
  }
});

const REFUSALS = {
  "it was disconnected on purpose": async ({ ann, settle }) => (ann.socket.disconnect(), await settle()),
  "it was away for too long": async ({ sim, channels }) => (sim.crash(channels[0]), await sim.advance(121_000)),
  "its offset is made up": ({ ann }) => ann.offset = "1-abc.z",
  "its offset is ahead of every server": ({ ann }) => ann.offset = ann.offset.replace(/\.\w*/, ".zzz"),
  "its session is unknown": ({ ann }) => ann.pid = "unknown",
  "the log has dropped what it missed": async ({ ios, ann, settle }) => {
    ann.deaf = true;
    for (let n = 0; n < 30; n++) ios[2].emit("text", "x".repeat(1000));
    await settle();
  },
  "a packet that it missed could not be sent": async ({ sim, ios, ann }) => {
    ann.deaf = true;
    ios[0].emit("text", "x".repeat(200_000));
    await sim.advance(1010);
  },
  "its last change of rooms died with its server": ({ sim, channels, ann }) => {
    ann.socket.join("late");
    ann.socket.emit("joined");
    sim.crash(channels[0]);
  },
  "it has been in more rooms since than are remembered": async ({ ios, ann, settle }) => {
    ann.deaf = true;
    for (let n = 0; n < 70; n++) (ann.socket.join(n), ios[0].to(n).emit("n"), ann.socket.leave(n));
    await settle();
  },
  "it was put out of a room as its server died": ({ sim, channels, ios }) => {
    ios[1].socketsLeave("room");
    sim.crash(channels[0]);
    ios[1].to("room").emit("secret");
  },
  "it was put in a room while away": ({ ios, ann }) => away(ann, () => ios[1].in("room").socketsJoin(7)),
  "it was to be disconnected while away": ({ ios, ann }) => away(ann, () => ios[0].local.disconnectSockets()),
  "its data cannot be sent": async ({ sim, ann, errors }) => {
    ann.socket.data.self = ann.socket.data;
    await sim.advance(3000);
    assertEquals(errors.map(({ code }) => code), ["invalid-data"]);
  },
  "the group has been split since": async ({ channels, ios, isolate, heal }) => {
    await isolate(channels[2]);
    ios[2].emit("other side");
    await heal();
  },
};

for (const [reason, cause] of Object.entries(REFUSALS)) {
  test(`a client is told that it has not recovered when ${reason}`, async () => {
    const options = { adapter: { recoveryBytes: 25_000 }, channel: { limits: { messageBytes: 100_000 } } };
    const world = await start(RECOVERY, options);
    const { ann, moveTo, ios: [, b] } = world;
    const { id } = ann;
    await cause(world);
    ann.events.length = 0;
    await moveTo(b);
    assertEquals([ann.connected, ann.recovered, ann.events], [true, false, []]);
    assert(ann.id !== id);
  });
}

test("a session that moved during a split keeps one socket after the merge, and can be recovered again", async () => {
  const { sim, channels, ios: [a, b, c], ann, moveTo, isolate, heal, settle } = await start();
  const old = ann.socket;
  await isolate(channels[0]);
  await moveTo(b);
  await heal();
  assertEquals([ann.recovered, old.connected, ann.socket.connected], [true, false, true]);
  a.emit("merged");
  await settle();
  sim.crash(channels[1]);
  a.emit("missed");
  await moveTo(c);
  assertEquals([ann.recovered, ann.names], [true, ["merged", "missed"]]);
});

for (const alone of [false, true]) {
  test(`a server that connects again${alone ? ", at first alone," : ""} gives up a session that has moved`, async () => {
    const { sim, channels, ios: [a, b, c], ann, moveTo, heal } = await start();
    await sim.run(channels[0].disconnect());
    await moveTo(b);
    ann.socket.leave("room");
    if (alone) {
      sim.partition(channels[0]);
      await join(sim, channels[0]);
      await sim.run(channels[0].disconnect());
    }
    await join(sim, channels[0]);
    await heal();
    assertEquals([ann.connected, a.sockets.sockets.size], [true, 0]);
    b.emit("an offset");
    await moveTo(c);
    assertEquals([ann.recovered, ann.socket.rooms.has("room")], [true, false]);
  });
}

test("a client whose server has connected again recovers from that server's later records", async () => {
  for (let rejoins = 1; rejoins <= 3; rejoins++) {
    const { sim, channels, ios: [, b], ann, moveTo, settle } = await start();
    for (let n = 0; n < rejoins; n++) await sim.run(channels[0].disconnect()).then(() => join(sim, channels[0]));
    ann.socket.leave("room");
    ann.socket.emit("an offset");
    await settle();
    sim.crash(channels[0]);
    await moveTo(b);
    assertEquals([ann.recovered, ann.socket.rooms.has("room")], [true, false]);
  }
});

test("when two servers take a session at once, one keeps it, and the other closes its connection", async () => {
  const { sim, channels, ios: [a, b, c], ann, settle } = await start();
  ann.drop();
  await sim.advance(10);
  const twin = Object.assign(new Client(), { pid: ann.pid, offset: ann.offset });
  sim.block(channels[1], channels[2]);
  sim.block(channels[2], channels[1]);
  await sim.run(Promise.all([ann.connect(b), twin.connect(c)]));
  assertEquals([ann.recovered, twin.recovered], [true, true]);
  sim.heal();
  await settle();
  assertEquals([[ann.connected, twin.connected].sort(), (await sim.run(a.fetchSockets())).length], [[false, true], 1]);
});

test("under a majority, a worker without the adapter votes, and recovery needs no quorum", async () => {
  const world = await start(RECOVERY, { channel: { quorum: "majority" } });
  const { sim, channels, ios: [, , c], ann, moveTo } = world;
  const worker = sim.channel({ quorum: "majority" });
  await join(sim, worker);
  await sim.until(() => channels[2].stats().voters?.length === 4);
  for (const channel of [channels[0], channels[1], worker]) sim.crash(channel);
  await together(sim, channels[2]);
  c.emit("alone");
  await moveTo(c);
  assertEquals([channels[2].view.primary, ann.recovered, ann.names], [false, true, ["alone"]]);
});

test("sessions expire, and the log stays within its size", async () => {
  const options = { connectionStateRecovery: { maxDisconnectionDuration: 3000 } };
  const { sim, channels, ios: [a], client, ann } = await start(options, { adapter: { recoveryBytes: 10_000 } });
  for (let n = 0; n < 50; n++) (await client(a)).drop();
  ann.socket.disconnect();
  const counts = () => Object.values(channels[1].stats().scopes)[0];
  await sim.advance(1000);
  assertEquals(counts().sessions, 51);
  await sim.advance(3100);
  assertEquals(counts().sessions, 0);
  assert(counts().recoveryBytes > 9000 && counts().recoveryBytes <= 10_000);
});

test("amid random losses, moves, crashes and joins, a recovered client misses nothing and gets nothing twice", async () => {
  for (const seed of ownSeeds(1, 9)) {
    const { violations, counts } = await runSeed(seed);
    assertEquals(violations, [], `Replay: npm run soak -- socket.io 1 --from ${seed} --trace`);
    assert(counts.recoveries > 0 && counts.replayed > 0);
  }
});
