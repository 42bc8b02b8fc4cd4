/**
 * Clients lose packets and move between servers, while servers emit, change rooms, crash, close and join.
 *
 * Each server has a witness: a client in every room that loses nothing. What the witness had got when a socket ended says
 * which packets that socket was to be given, and which came later and go by its last rooms.
 */
import { Simulator } from "../../src/testing/mod.ts";
import { Client, RECOVERY, serverOn } from "./socket_io_stage.ts";

const ROOMS = ["x", "y", "z"];
const NETWORK = { delay: 0.2, jitter: 8 };
/** Far shorter than that of a real client, and long enough for news of its last connection to get around. */
const RECONNECTION_DELAY_MS = 20;

export async function runSeed(seed: number, { trace = (_: string) => {} } = {}) {
  const sim = new Simulator({ seed, network: NETWORK });
  const below = (limit: number) => Math.floor(sim.random.next() * limit);
  const pick = (items) => items[below(items.length)];
  const servers = [];
  const running = () => servers.filter(({ stopped }) => !stopped);
  const counts = { recoveries: 0, replayed: 0, refused: 0, crashes: 0 };
  const violations: string[] = [];
  const packets = [];
  /** Each client's time under one session. */
  const sessions = [];
  const isFor = (n: number, rooms: Set<string>) => packets[n].room === undefined || rooms.has(packets[n].room);

  async function addServer() {
    const channel = sim.channel();
    channel.watch("error", ({ message }) => violations.push(message));
    const early = below(2) === 0 && serverOn(channel, RECOVERY);
    await sim.run(channel.connect("test"));
    const server = { channel, io: early || serverOn(channel, RECOVERY), witness: new Client(), n: servers.length };
    await sim.advance(300);
    await sim.run(server.witness.connect(server.io));
    server.witness.socket.join(ROOMS);
    servers.push(Object.assign(server, { firstPacket: packets.length }));
    moved(server);
  }

  function moved(server) {
    server.movedAt = server.channel.clock.now();
  }

  function emit(server, room?: string) {
    const n = packets.push({ room, server }) - 1;
    trace(`server ${server.n} emits ${n} to ${room ?? "all"}`);
    (room ? server.io.to(room) : server.io).emit(n);
  }

  async function connect(user) {
    const { client, server: old, end } = user;
    const server = pick(running());
    await sim.advance(Math.max(0, (user.connectedAt ?? -Infinity) + RECONNECTION_DELAY_MS - sim.now));
    let known, replay;
    const got = client.events.length;
    server.io.once("connection", () => [known, replay] = [server.witness.names, client.names.slice(got)]);
    await sim.run(client.connect(server.io));
    trace(`user ${users.indexOf(user)} is at server ${server.n}, ${client.recovered ? `with ${replay}` : "anew"}`);
    moved(server);
    const lost = client.lost.splice(0).map(([n]) => n);
    if (client.recovered) {
      const { seen, rooms: lastRooms } = end();
      // A change of rooms may die with its server, if the client has had no packet since.
      const undone = old.diedAfterMove && ROOMS.some((room) => lastRooms.has(room) !== client.socket.rooms.has(room));
      const rooms = undone ? client.socket.rooms : lastRooms;
      const later = (n: number) => n >= old.firstPacket && !seen.has(n) && isFor(n, rooms);
      const stray = replay.filter((n) => !lost.includes(n) && !later(n) && !undone);
      for (const n of stray) violations.push(`${n} was not meant for its client`);
      const written = lost.filter((n) => !undone || packets[n].room === undefined);
      user.session.owed.push(...written, ...known.filter((n) => n >= user.session.since && later(n)));
      counts.recoveries++;
      counts.replayed += replay.length;
    } else {
      if (old && !old.diedAfterMove) violations.push(`A client of server ${old.n} was not recovered`);
      if (old) counts.refused++;
      sessions.push(
        user.session = { user: users.indexOf(user), since: packets.length, owed: [], events: client.events = [] },
      );
    }
    const { socket } = client;
    let last;
    user.server = server;
    user.connectedAt = sim.now;
    user.end = () => last ??= { seen: new Set(server.witness.names), rooms: new Set(socket.rooms) };
    socket.on("disconnecting", user.end);
    if (!client.recovered) emit(server);
  }

  async function replaceServer() {
    const server = pick(running());
    const own = users.filter((user) => user.server === server);
    server.stopped = true;
    server.crashed = below(3) > 0;
    trace(`server ${server.n} ${server.crashed ? "crashes" : "closes"}`);
    if (server.crashed) {
      server.diedAfterMove = server.channel.clock.now() - server.movedAt <= NETWORK.delay + NETWORK.jitter;
      sim.crash(server.channel);
      own.forEach((user) => user.end());
      counts.crashes++;
    } else await sim.run(server.io.close().then(() => server.channel.close()));
    if (below(2) === 0) await addServer();
    for (const user of own) await connect(user);
    if (running().length < 3) await addServer();
  }

  const users = Array.from({ length: 4 }, () => ({ client: new Client() }));
  for (let i = 0; i < 3; i++) await addServer();
  for (const user of users) await connect(user);
  for (let step = 0; step < 150; step++) {
    const [roll, user] = [below(100), pick(users)];
    if (roll < 55) emit(pick(running()), pick([undefined, ...ROOMS]));
    else if (roll < 70) await sim.advance(below(8));
    else if (roll < 82) {
      const [change, room] = [pick(["join", "leave"]), pick(ROOMS)];
      trace(`user ${users.indexOf(user)} is to ${change} ${room}`);
      user.client.socket[change](room);
      moved(user.server);
    } else if (roll < 90) user.client.deaf = true;
    else if (roll < 98) {
      if (below(2) === 0) user.client.drop();
      await connect(user);
    } else await replaceServer();
  }
  for (const user of users) await connect(user);
  await sim.advance(200);

  const witnessed = new Set(servers.flatMap(({ crashed, witness }) => crashed ? [] : witness.names));
  const survived = (n: number) => witnessed.has(n) || !packets[n].server.crashed;
  for (const { session } of users) {
    session.owed.push(...[...packets.keys()].filter((n) => n >= session.since && packets[n].room === undefined));
  }
  for (const { user, owed, events } of sessions) {
    const got = events.map(([n]) => n);
    for (const n of new Set(owed)) if (survived(n) && !got.includes(n)) violations.push(`User ${user} missed ${n}`);
    for (const server of servers) {
      const own = got.filter((n) => packets[n].server === server);
      if (own.some((n, index) => n <= own[index - 1])) violations.push(`Repeated or out of order: ${own}`);
    }
  }
  return { violations, counts };
}
