import { test } from "node:test";
import { assertEquals, assertStringIncludes } from "@std/assert";
import { join as joinPath } from "node:path";
import { pathToFileURL } from "node:url";
import { Simulator } from "../../src/testing/mod.ts";
import { failure, join } from "../channel/group.ts";
import { releaseRoot } from "../support/release.ts";
import { GRANTS, Site, TOKEN } from "./site.ts";
import { withUsers } from "./users.ts";

const load = (path: string) => import(pathToFileURL(joinPath(releaseRoot(), "src", path)).href);
const { Channel } = await load("channel/channel.ts");
const { serveClients } = await load("bridge/edge/gateway.ts");
const { EdgeClient } = await load("bridge/edge/client.ts");

/** Adds a gateway of the release, which finds the group through `seed`. */
async function addReleased(sim: Simulator, site: Site, name: string, seed: string) {
  const { ip, adapter } = sim.host();
  const discovery = { describe: () => ({ name: "seed" }), start: () => ({ find: () => [seed] }) };
  const channel = new Channel({ name, discovery, bind: `${ip}:7800`, insecure: true, adapter });
  site.serve(name, channel, serveClients(channel, { grants: GRANTS }));
  await join(sim, channel);
  await sim.advance(1000);
  return channel;
}

test("a released client sends, calls and resumes at gateways that have users, and gets no topic's message", async () => {
  const { sim, site, say } = withUsers();
  const [, b] = await site.form("ab");
  b.handle("echo", (input) => input);
  const client = new EdgeClient({ urls: ["https://a.test", "https://b.test"], token: TOKEN, fetch: site.fetch });
  const events = client.subscribe(["n"]);
  const next = async () => {
    const { value } = await sim.run<IteratorResult<{ kind: string; message?: { data: unknown } }>>(events.next());
    return value.message?.data ?? value.kind;
  };
  assertEquals(await next(), "connected");
  await say(b, "room/1", "private");
  await sim.run(client.send("n", 1));
  assertEquals(await next(), 1);
  site.cut("a", "down");
  await say(b, undefined, 2);
  assertEquals(await next(), "disconnected");
  // Its wait is a real one, which the simulator would outrun.
  const pending = events.next();
  while (!site.asked.includes("b")) await new Promise((resolve) => setTimeout(resolve, 10));
  assertEquals([(await sim.run<IteratorResult<object>>(pending)).value, await next()], [{ kind: "connected" }, 2]);
  assertEquals(await sim.run(client.call("echo", 3)), 3);
  await sim.run(events.return());
});

test("a released gateway and today's copy each other's history, and a client roams among them", async () => {
  const sim = new Simulator();
  const site = new Site(sim);
  const [a] = await site.form("a");
  const listener = await site.listen(site.gatewayList("abc", { WebSocket: site.webSocket() }));
  site.cut("a", "down");
  await sim.run(a.send("n", 1));
  const b = await addReleased(sim, site, "b", a.self.address);
  await sim.until(() => listener.log.length === 1);
  site.cut("b", "down");
  await sim.run(b.send("n", 2));
  const c = sim.channel({ name: "c" });
  await join(sim, c);
  await sim.run(a.close());
  site.serve("c", c);
  await sim.until(() => listener.log.length === 2);
  assertEquals(listener.log, [1, 2]);
});

test("a released gateway is never given a topic's message, which it would send to everyone", async () => {
  const { sim, site, listen, hears } = withUsers({ grants: { web: { ...GRANTS.web, topics: ["room/1"] } } });
  const [a] = await site.form("a");
  await addReleased(sim, site, "b", a.self.address);
  await join(sim, site.add("c"));
  const [outside, inside] = [await listen(TOKEN, "b"), await listen(TOKEN, "bc", "room/1")];
  const { message } = await failure(sim, site.client("b").send("n", 1, { topic: "room/1" }), "refused");
  assertStringIncludes(message, "release with topics");
  await sim.run(site.client("ba").send("n", 2, { topic: "room/1" }));
  await hears(inside, [2]);
  assertEquals(outside.log, []);
});
