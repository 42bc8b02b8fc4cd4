import { test } from "node:test";
import { assertEquals } from "@std/assert";
import { Buffer } from "node:buffer";
import { io } from "socket.io-client";
import { RUNTIMES } from "../../support/runtimes.ts";
import { startGroup, until } from "./group.ts";

const PROGRAM = new URL("socket_io_server.ts", import.meta.url);

function clientOf(url: string, user: string) {
  const socket = io(url, { transports: ["websocket"], reconnection: false, timeout: 60_000, auth: { user } });
  const client = { socket, numbers: {}, welcomes: 0, strays: 0, silent: false, polls: 0 };
  socket.on("welcome", () => client.welcomes++).on("stray", () => client.strays++);
  socket.on("n", (sender, n) => (client.numbers[sender] ??= []).push(n));
  socket.on("poll", (answer) => client.silent ? client.polls++ : answer(Buffer.from(user)));
  return client;
}

for (const [index, runtime] of RUNTIMES.entries()) {
  test(`Socket.IO: when the server on ${runtime} is killed, requests settle and its client recovers`, async (t) => {
    const runtimes = [...RUNTIMES.slice(index), ...RUNTIMES.slice(0, index)];
    const servers = await startGroup(t, PROGRAM, { runtimes });
    const [killed, heir, third] = servers;
    const names = runtimes.map((runtime, index) => `${runtime}-${index}`);
    const clients = servers.map(({ url }, index) => clientOf(url, "abc"[index]));
    const [moving] = clients;
    t.after(() => clients.forEach(({ socket }) => socket.disconnect()));
    await until("the welcomes", () => clients.every(({ welcomes }) => welcomes === 1));
    for (const server of servers) {
      assertEquals(await server.ask("users"), ["a", "b", "c"]);
      assertEquals(await server.ask("poll"), ["a", "b", "c"]);
    }
    assertEquals(await third.ask("names"), names.slice(0, 2).sort());

    // Two requests that only the view change can end, since their timeouts outlast the test.
    moving.silent = await killed.ask("silence");
    const open = Promise.all([third.ask("names"), third.ask("poll")]);
    await until("the requests", async () => moving.polls === 1 && await killed.ask("asked") === 1);
    const { id } = moving.socket;
    const counts = ({ numbers }) => names.map((name) => numbers[name]?.length ?? 0);
    await Promise.all(servers.map((server) => server.ask("emit")));
    await until("packets of all", () => counts(moving).every((count) => count >= 50));
    await killed.kill();
    assertEquals(await open, [[names[1]], ["b", "c"]]);

    const moreThan = (counts: number[]) => (client) =>
      names.every((name, i) => i === 0 || client.numbers[name].length > counts[i] + 20);
    await until("the disconnect", () => moving.socket.disconnected);
    const left = counts(moving);
    await until("packets to miss", () => moreThan(left)(clients[1]));
    moving.socket.io.uri = heir.url;
    moving.socket.connect();
    await until("the recovery", () => moving.socket.connected);
    assertEquals([moving.socket.recovered, moving.socket.id], [true, id]);
    const back = counts(moving);
    await until("later packets", () => moreThan(back)(moving));

    const totals = [await heir.ask<number>("rest"), await third.ask<number>("rest")];
    moving.silent = false;
    // An answer comes after all that its asker had emitted.
    for (const server of [heir, third]) assertEquals(await server.ask("poll"), ["a", "b", "c"]);
    const fromKilled = Math.max(left[0], counts(clients[1])[0]);
    assertEquals(counts(moving), [fromKilled, ...totals]);
    for (const { numbers, welcomes, strays } of clients) {
      for (const list of Object.values<number[]>(numbers)) assertEquals(list, [...list.keys()]);
      assertEquals([welcomes, strays], [1, 0]);
    }
    assertEquals(await third.ask("users"), ["a", "b", "c"]);
    for (const server of [heir, third]) assertEquals(await server.ask("errors"), []);
  });
}
