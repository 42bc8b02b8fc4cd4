import { test } from "node:test";
import { assert, assertEquals, assertRejects, assertStringIncludes, assertThrows } from "@std/assert";
import type { MusterError } from "../../mod.ts";
import { deferred } from "../../src/base/waiting.ts";
import { EdgeClient, type GatewayError } from "../../src/bridge/edge_mod.ts";
import { serveClients } from "../../src/edge/gateway/gateway.ts";
import { twoSites } from "../bridge/world.ts";
import { failure, forever } from "../channel/group.ts";
import { Site, TOKEN } from "./site.ts";
import { grantOf, kinds, nameIn, withUsers } from "./users.ts";

const statusOf = (work: Promise<unknown>) => work.then(() => 200, ({ status }: GatewayError) => status);

test("handlers see who a user is, one who signs up later is let in, and grants stand beside", async () => {
  const { sim, site, users } = withUsers();
  const [a] = await site.form("a");
  a.handle("echo", (_, { headers }) => headers["muster-client"]);
  const who = (token: string) => site.client("a", { token }).call("echo", 0, { headers: { "muster-client": "root" } });
  assertEquals(await sim.run(statusOf(who("cat"))), 401);
  users.set("cat", () => grantOf("cat"));
  assertEquals(await sim.run(Promise.all(["ann", "cat", TOKEN].map(who))), ["ann", "cat", "web"]);
});

test("a user is held to the types, methods and topics of its grant", async () => {
  const { sim, site, listen } = withUsers();
  await site.form("a");
  const ann = site.client("a", { token: "ann" });
  const sends = ["room/1", "room/1/x", "user/ann", "user/bob", "user/anne", "rooms"].map((topic) =>
    ann.send("n", 1, { topic })
  );
  const statuses = [...sends, ann.send("other", 1), ann.call("secret", 1)].map(statusOf);
  assertEquals(await sim.run(Promise.all(statuses)), [200, 200, 200, 403, 403, 403, 403, 403]);
  for (const topic of ["user/bob", "user/*", "*"]) assertEquals((await listen("ann", "a", topic)).error?.status, 403);
  assertEquals((await listen("ann", "a", "room/1/*", "room/*")).error, undefined);
  await assertRejects(() => ann.send("n", 1, { topic: "room/*" }), TypeError, "*");
  assertThrows(() => ann.subscribe(["n"], { topics: ["room*"] }), TypeError, "*");
});

test("if authorize throws, hangs or answers nonsense, the request is refused and only the operator learns why", async () => {
  const cases = [
    [() => assert(false, "no database"), "no database"],
    [() => Promise.reject(new Error("no database")), "no database"],
    [forever, "5000 ms"],
    [() => ({ id: 7 }), `"id"`],
    [() => ({ id: "ann", send: "n" }), `"send"`],
  ] as const;
  for (const [authorize, cause] of cases) {
    const { sim, site } = withUsers({ authorize: authorize as never }, false, { logger: { error() {} } });
    const [a] = await site.form("a");
    const errors: MusterError[] = [];
    a.watch("error", (error) => errors.push(error));
    a.on("n", () => assert(false));
    const error = await failure(sim, site.client("a", { token: "ann" }).send("n", 1), "refused");
    assertEquals([error.delivered, error.message.includes(cause), errors.length], ["no", false, 1]);
    assertStringIncludes(errors[0].message, cause);
  }
});

test("a cookie counts only from the gateway's own origin and those that are named", async () => {
  const [own, named, other] = ["https://a.test", "https://app.example", "https://other.example"];
  for (const origins of [[named], [named, "*"]]) {
    const { sim, site } = withUsers({ origins }, true);
    await site.form("a");
    const { app } = site.gateways.get("a")!.served;
    const post = (headers: object) => {
      const init = { method: "POST", headers: { cookie: "ann", "content-type": "application/json", ...headers } };
      return sim.run(async () => await app.request(`${own}/edge/send`, { ...init, body: `{"type":"n"}` }));
    };
    const allowed = [{}, { origin: own }, { origin: "https://proxy.example", "sec-fetch-site": "same-origin" }];
    for (const headers of allowed) assertEquals((await post(headers)).status, 200);
    const { status, headers } = await post({ origin: named, "sec-fetch-site": "cross-site" });
    const cors = ["origin", "credentials"].map((name) => headers.get(`access-control-allow-${name}`));
    assertEquals([status, ...cors], [200, named, "true"]);
    const open = origins.includes("*");
    const foreign = [other, "null", "http://a.test", "https://a.test:8443", "*"].map((origin) => ({ origin }));
    for (const headers of [...foreign, { "sec-fetch-site": "same-site" }]) {
      assertEquals((await post(headers)).status, open ? 401 : 403);
    }
    assertEquals((await post({ origin: other, authorization: "Bearer ann" })).status, open ? 200 : 403);
    const WebSocket = site.webSocket(() => ({ origin: other, cookie: "ann" }));
    const fetch = (url: string, init: RequestInit) => site.fetch(url, { ...init, headers: { origin: other } });
    const { error } = await site.listen(site.gatewayList("a", { token: undefined, WebSocket, fetch }));
    assertEquals(error?.status, open ? 401 : 403);
  }
});

test("a token function is asked for each request, once more after a 401, and its failure sends nothing", async () => {
  const { sim, site } = withUsers();
  await site.form("a");
  const asked: boolean[] = [];
  const client = site.client("a", { token: ({ refused }) => (asked.push(refused), refused ? "ann" : "stale") });
  await sim.run(client.send("n", 1));
  assertEquals(asked, [false, true]);
  assertEquals(await sim.run(statusOf(site.client("a", { token: () => "stale" }).send("n", 1))), 401);
  for (const token of [() => Promise.reject(new Error("offline")), () => undefined as never]) {
    assertEquals((await failure(sim, site.client("a", { token }).send("n", 1), "handler-failed")).delivered, "no");
  }
  assertEquals(site.asked.length, 4);
});

for (const sockets of [false, true]) {
  const over = sockets ? "over a socket" : "over HTTP";

  test(`${over}, a grant ends at expiresAt, and is renewed without a gap or a word to the reader`, async () => {
    const { sim, site, users, listen, say, hears } = withUsers({}, sockets);
    const [a] = await site.form("a");
    let grants = 0;
    users.set("ann", () => (grants++, { ...grantOf("ann"), expiresAt: sim.now + 50 }));
    const ann = await listen("ann", "a", "user/ann");
    const sent = Array.from({ length: 200 }, (_, n) => n);
    for (const n of sent) await say(a, "user/ann", n).then(() => sim.advance(2));
    await hears(ann, sent);
    assert(grants >= 8);
    assertEquals(kinds(ann), ["connected"]);
    const expiresAt = sim.now + 60;
    users.set("ann", () => ({ ...grantOf("ann"), expiresAt }));
    await sim.advance(expiresAt - sim.now);
    await say(a, "user/ann", "too late");
    await sim.until(() => ann.error, { limit: 100 });
    assertEquals([ann.error!.status, ann.log], [401, sent]);
  });

  test(`${over}, revoke cuts one user off at every gateway, and what it missed stays closed to it`, async () => {
    const { sim, site, users, listen, say, hears } = withUsers({}, sockets);
    const [a] = await site.form("abc");
    const anns = [await listen("ann", "a", "room/1"), await listen("ann", "b", "room/1")];
    const [stays, bob] = [await listen("ann", "b", "user/ann"), await listen("bob", "b", "room/1")];
    users.set("ann", () => ({ ...grantOf("ann"), topics: ["user/ann"] }));
    await sim.run(site.gateways.get("c")!.served.revoke("ann"));
    await say(a, "room/1", "secret");
    await say(a, "user/ann", "notice");
    await hears(bob, ["secret"]);
    await hears(stays, ["notice"]);
    assertEquals(anns.map(({ log, error }) => [log, error?.status]), [[[], 403], [[], 403]]);
  });
}

test("a request that authorize judged before a revocation is not served after it", async () => {
  const gate = deferred();
  let [banned, waiting] = [false, 0];
  const { sim, site, listen } = withUsers({
    async authorize() {
      const grant = !banned && grantOf("ann");
      waiting++;
      await gate.promise;
      return grant;
    },
  });
  await site.form("a");
  const sending = statusOf(site.client("a", { token: "ann" }).send("n", 1));
  (async () => {
    while (waiting < 2) await sim.sleep(1);
    banned = true;
    await site.gateways.get("a")!.served.revoke("ann");
    gate.resolve();
  })();
  const ann = await listen("ann", "a");
  assertEquals([await sim.run(sending), ann.error?.status, kinds(ann)], [503, 401, ["disconnected"]]);
});

test("a topic and a revocation both reach the users of another site", async () => {
  const world = twoSites();
  const { sim } = world;
  let banned = false;
  world.bridgeOptions = { clients: { authorize: (request) => !banned && grantOf(nameIn(request)) } };
  const [lon, nyc] = await world.form("lon1* nyc1*");
  const site = new Site(sim);
  site.serve("a", nyc.channel, nyc.relay as never);
  const ann = await site.listen(site.gatewayList("a", { token: "ann" }), ["n"], ["user/ann"]);
  for (const user of ["bob", "ann"]) await world.send(lon, [user], { topic: `user/${user}` });
  await sim.until(() => ann.log.length > 0);
  banned = true;
  await sim.run(lon.relay!.revoke("ann"));
  await sim.until(() => ann.error, { limit: 1000 });
  assertEquals([ann.log, ann.error!.status], [["ann"], 401]);
});

test("each user has limits of its own, and a rate", async () => {
  const { sim, site, users, listen } = withUsers({ limits: { rate: 2, burst: 3, subscriptions: 1 } });
  await site.form("a");
  const send = (token: string, count: number) =>
    sim.run(Promise.all(Array.from({ length: count }, () => statusOf(site.client("a", { token }).send("n", 1)))));
  assertEquals([await send("ann", 4), await send("bob", 1)], [[200, 200, 200, 429], [200]]);
  // A crowd has the table of users swept, which must not forgive anyone.
  for (let i = 0; i < 70; i++) {
    users.set(`u${i}`, () => grantOf(`u${i}`));
    await send(`u${i}`, 1);
  }
  assertEquals(await send("ann", 1), [429]);
  await sim.advance(500);
  assertEquals(await send("ann", 2), [200, 429]);
  await sim.advance(2000);
  await listen("ann", "a");
  const second = (await sim.run(site.client("a", { token: "ann" }).subscribe(["n"]).next())).value;
  assertStringIncludes(second.error.message, "limits.subscriptions");
  assertEquals((await listen("bob", "a")).error, undefined);
});

test("wrong options of users are refused at once", async () => {
  const { sim } = withUsers();
  const authorize = () => undefined;
  assertThrows(() => serveClients(sim.channel(), {}), TypeError, `"authorize"`);
  assertThrows(() => serveClients(sim.channel(), { grants: {}, topics: [] }), TypeError, `"authorize"`);
  assertThrows(() => serveClients(sim.channel(), { authorize, topics: ["a*"] }), TypeError, "pattern");
  await assertRejects(() => serveClients(sim.channel(), { grants: {} }).revoke("ann"), TypeError, "authorize");
  for (const wrong of [{ urls: "/" }, { token: 5 }, { messages: { n: 5 } }, { methods: { m: {} } }, { tokn: "" }]) {
    assertThrows(
      () => new EdgeClient({ urls: ["https://a.test"], ...wrong } as never),
      TypeError,
      Object.keys(wrong)[0],
    );
  }
});

test("revoke does not resolve when a gateway is lost before it has heard", async () => {
  const { sim, site } = withUsers({}, false);
  const [a] = await site.form("abc");
  sim.partition(a);
  await failure(sim, site.gateways.get("c")!.served.revoke("ann"), "timeout");
});
