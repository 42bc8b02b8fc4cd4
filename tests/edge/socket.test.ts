import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { deferred } from "../../src/base/waiting.ts";
import { msgpack } from "../../src/codec/msgpack.ts";
import { failure, forever } from "../channel/group.ts";
import { grantOf, kinds, withUsers } from "./users.ts";

test("one socket carries a client's subscriptions, sends and calls, and closes with its last subscription", async () => {
  const { sim, site } = withUsers({}, true);
  const [a] = await site.form("a");
  a.handle("echo", (input, { headers }) => [input, headers["muster-client"]]);
  const client = site.client("a", { token: "ann", WebSocket: site.webSocket() });
  const rooms = Array.from({ length: 8 }, (_, i) => client.subscribe(["n"], { topics: [`room/${i}`] }));
  await sim.run(Promise.all(rooms.map((room) => room.next())));
  for (const [i, room] of rooms.entries()) {
    await sim.run(client.send("n", i, { topic: `room/${i}` }));
    assertEquals((await sim.run(room.next())).value.message.data, i);
  }
  assertEquals(await sim.run(client.call("echo", 1n)), [1n, "ann"]);
  await failure(sim, client.send("n", 1, { topic: "user/bob" }), "refused");
  assertEquals(site.asked, ["ws:a"]);
  await sim.run(Promise.all(rooms.map((room) => room.return!())));
  await sim.until(() => site.gateways.get("a")!.open.size === 0, { limit: 10 });
  await sim.run(client.send("n", 1));
  assertEquals(site.asked, ["ws:a", "a"]);
});

test("a subscription resumes on another gateway's socket, and a call on the broken one may have run", async () => {
  const { sim, site, say, hears } = withUsers({}, true);
  const [a, b] = await site.form("ab");
  const gateways = site.gatewayList("ab", { token: "ann", WebSocket: site.webSocket() });
  const ann = await site.listen(gateways, ["n"], ["room/1"]);
  let called = false;
  a.handle("echo", () => (called = true, forever()));
  const call = gateways.post(0, "call", { method: "echo" }, new AbortController().signal);
  await sim.until(() => called);
  await say(b, "room/1", 1);
  await hears(ann, [1]);
  site.crash("a");
  assertEquals((await failure(sim, call, "unreachable")).delivered, "maybe");
  await say(b, "room/1", 2);
  await hears(ann, [1, 2]);
  assertEquals(site.asked, ["ws:a", "ws:b"]);
});

test("a socket that falls silent is left", async () => {
  const { site, listen, say, hears } = withUsers({}, true);
  const [, b] = await site.form("ab");
  const ann = await listen("ann", "ab");
  site.gateways.get("a")!.state = "silent";
  await say(b, undefined, 1);
  await hears(ann, [1]);
  assertEquals(kinds(ann), ["connected", "disconnected", "connected"]);
});

test("where there is no socket the client uses HTTP, and a gateway that was only down is asked for one again", async () => {
  const { sim, site, say, hears } = withUsers();
  const [a] = await site.form("a");
  const gateways = site.gatewayList("a", { token: "ann", WebSocket: site.webSocket() });
  const [first] = [await site.listen(gateways), await site.listen(gateways)];
  await say(a, undefined, 1);
  await hears(first, [1]);
  assertEquals([site.asked.splice(0), kinds(first)], [["ws:a", "a", "a"], ["connected"]]);
  site.sockets = true;
  await site.form("b");
  const second = await site.listen(site.gatewayList("b", { token: "ann", WebSocket: site.webSocket() }));
  site.cut("b", "down");
  await sim.advance(1000);
  site.cut("b", "up");
  await sim.until(() => kinds(second).length === 3);
  assertEquals(site.asked.at(-1), "ws:b");
});

test("a slow subscription is dropped, and does not hold up another on its socket", async () => {
  const { sim, site, say, hears } = withUsers({ limits: { historyBytes: 100_000 } }, true);
  const [, b] = await site.form("ab");
  const gateways = site.gatewayList("a", { token: "ann", WebSocket: site.webSocket() });
  const [slow, quick] = [await site.listen(gateways), await site.listen(gateways)];
  const pause = deferred();
  slow.pause = pause.promise;
  const sent = Array(200).fill("x".repeat(1000));
  await say(b, undefined, ...sent);
  await hears(quick, sent);
  pause.resolve();
  await sim.until(() => slow.log.includes("gap"));
  assert(slow.log.length < 30, `${slow.log.length} were kept for it`);
  assertEquals(kinds(quick), ["connected"]);
});

test("when the cookie that a socket was opened with has expired, the page's newer one is used", async () => {
  const { sim, site, users, say, hears } = withUsers({}, true);
  const [a] = await site.form("a");
  const expiresAt = sim.now + 1000;
  users.set("old", () => ({ ...grantOf("ann"), expiresAt }));
  let cookie = "old";
  const WebSocket = site.webSocket(() => ({ cookie, origin: "https://a.test" }));
  const ann = await site.listen(site.gatewayList("a", { token: undefined, WebSocket }));
  cookie = "ann";
  await sim.advance(expiresAt - sim.now);
  await say(a, undefined, 1);
  await hears(ann, [1]);
  assertEquals([kinds(ann), site.asked, site.gateways.get("a")!.open.size], [["connected"], ["ws:a", "ws:a"], 1]);
});

test("a socket is closed if it serves nobody, or carries nonsense", async () => {
  const { sim, site } = withUsers({}, true);
  await site.form("a");
  const { open } = site.gateways.get("a")!;
  const stranger = { id: 1, action: "send", token: "nobody", body: msgpack.encode({ type: "n" }) };
  const cases = [[msgpack.encode(stranger), 21_000], [Uint8Array.of(0xc1), 10], [
    msgpack.encode({ id: 1 }),
    10,
  ]] as const;
  for (const [bytes, limit] of cases) {
    const socket = new (site.webSocket())("wss://a.test/edge/socket");
    await sim.until(() => open.size === 1);
    socket.send(bytes);
    await sim.until(() => open.size === 0, { limit });
  }
});
