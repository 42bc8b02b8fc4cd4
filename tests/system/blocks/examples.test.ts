import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { once } from "node:events";
import { WebSocket } from "ws";
import { RUNTIMES } from "../../support/runtimes.ts";
import type { Terminal } from "../terminal.ts";
import { launcher } from "./launcher.ts";

/** One member on each runtime. */
async function trio(t, example: string, options?): Promise<Terminal[]> {
  const start = launcher(t, new URL(`../../../examples/${example}/main.ts`, import.meta.url), options);
  const members = [];
  for (const runtime of RUNTIMES) members.push(await start(runtime));
  return members;
}

test("the cache example serves a key from memory until any member evicts it", async (t) => {
  const members = await trio(t, "cache");
  const read = (key) => Promise.all(members.map(async (it) => (await it.type(`get ${key}`).sees(/load (\d+)/))[1]));
  assertEquals([await read("a"), await read("b"), await read("a")].join(" "), "1,1,1 2,2,2 1,1,1");
  await members[2].type("evict a").sees(/^Evicted a/);
  assertEquals([await read("a"), await read("b")].join(" "), "3,3,3 2,2,2");
  assertEquals(await Promise.all(members.map((member) => member.endInput())), [0, 0, 0]);
});

test("the presence example shows users offline when they go, and when their server is killed", async (t) => {
  const [deno, bun, node] = await trio(t, "presence");
  deno.type("in ann").type("in bob");
  bun.type("in bob").type("in cy");
  await node.sees(/^Online: ann, bob, cy$/);
  await deno.kill();
  await node.sees(/^Online: bob, cy$/);
  bun.type("out bob");
  await node.sees(/^Online: cy$/);
  assertEquals(await bun.endInput(), 0);
  await node.sees(/^Online: nobody$/);
});

test("the leader example runs its job in one process, and moves it when that is killed", async (t) => {
  const members = await trio(t, "leader");
  const reportAt = (some: Terminal[]) =>
    Promise.any(some.map(async (at) => ({ at, match: await at.sees(/^Report (\d+), .* token (\d+)/) })));
  const first = await reportAt(members);
  const others = members.filter((member) => member !== first.at);
  assert(others.every(({ lines }) => !lines.join().includes("Report")));
  await first.at.kill();
  const reports = () => others.flatMap(({ lines }) => lines.filter((line) => line.startsWith("Report")));
  const next = await reportAt(others);
  assert(+next.match[1] > +first.match[1] && +next.match[2] > +first.match[2], reports().join());
  // Before it stops: a leader that closes hands over, so the last member may then lead for a moment.
  assert(reports().every((line) => line.includes(`by ${next.at.name}`)));
  assertEquals(await next.at.kill("SIGINT"), 0);
});

test("the fan-out example gives a room's clients on all servers its messages in one order", async (t) => {
  const servers = await trio(t, "fan_out", { flags: { deno: ["--allow-env"] } });
  const urls = await Promise.all(servers.map(async (server) => (await server.sees(/^Clients at (\S+)lobby/))[1]));
  const clients = await Promise.all([...urls.map((url) => `${url}lobby`), `${urls[0]}attic`].map(async (url) => {
    const [socket, heard] = [new WebSocket(url), []];
    t.after(() => socket.terminate());
    await once(socket.on("message", (text) => heard.push(String(text))), "open");
    return { socket, heard };
  }));
  const until = async ({ socket, heard }, count) => {
    while (heard.length < count) await once(socket, "message", { signal: AbortSignal.timeout(60_000) });
  };
  for (let n = 0; n < 20; n++) clients.forEach(({ socket }, index) => socket.send(`${index}:${n}`));
  const attic = clients.pop()!;
  await Promise.all([...clients.map((client) => until(client, 60)), until(attic, 20)]);
  for (const { heard } of clients) assertEquals(heard, clients[0].heard);
  assertEquals([new Set(clients[0].heard).size, attic.heard.every((text) => text.startsWith("3:"))], [60, true]);
  assertEquals((await fetch(`${urls[0].replace("ws:", "http:")}*`)).status, 404);
});
