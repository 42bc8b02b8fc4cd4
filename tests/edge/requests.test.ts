import { test } from "node:test";
import { assert, assertEquals, assertInstanceOf, assertRejects, assertStringIncludes, assertThrows } from "@std/assert";
import { z } from "zod";
import { json, type Messages } from "../../mod.ts";
import { serveClients } from "../../src/edge/gateway/gateway.ts";
import { EdgeClient, GatewayError } from "../../src/bridge/edge_mod.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { failure, forever } from "../channel/group.ts";
import { GRANTS, Site, TOKEN } from "./site.ts";

const messages = { n: z.number(), other: z.string() };

/** A request by hand, in JSON. */
async function post(sim: Simulator, site: Site, action: string, body: BodyInit, headers: object = {}) {
  const init = {
    method: "POST",
    headers: { authorization: `Bearer ${TOKEN}`, "content-type": "application/json", ...headers },
    body,
    duplex: "half",
  };
  const response = await sim.run(site.fetch(`https://a.test/edge/${action}`, init));
  return { status: response.status, headers: response.headers, body: await sim.run(response.json()) };
}

test("a send takes one request, and resolves once the members have the message", async () => {
  const sim = new Simulator();
  const site = new Site(sim);
  const [, b] = await site.form("ab");
  const got: unknown[] = [];
  b.on("n", ({ data, from, headers }) => got.push([data, from.name, headers]));
  const data = new Map([[1n, new Date(5)]]);
  await sim.run(site.client("ab").send("n", data, { delivery: "total", headers: { k: "v", "muster-client": "root" } }));
  assertEquals([got, site.asked], [[[data, "a", { k: "v", "muster-client": "web" }]], ["a"]]);
});

test("a call takes one request, goes to the chosen member, and transforms once each way", async () => {
  const sim = new Simulator();
  const more = z.number().transform((n) => n + 1);
  const methods = { echo: { input: more, output: more, codec: json } };
  const site = new Site(sim, { callee: (_, view) => view.coordinator }, { methods });
  const [a] = await site.form("ab");
  a.handle("echo", (n) => 10 * Number(n));
  assertEquals([await sim.run(site.client("b", { methods }).call("echo", 1)), site.asked], [21, ["b"]]);
});

test("a handler's failure reaches the client with its code, and is not tried again", async () => {
  const sim = new Simulator();
  const site = new Site(sim);
  const [a] = await site.form("ab");
  a.handle("echo", () => Promise.reject(Object.assign(new Error("sold out"), { code: "stock" })));
  const error = await failure(sim, site.client("ab").call("echo", 1), "handler-failed");
  assertInstanceOf(error, GatewayError);
  assertEquals([error.status, error.remoteCode, error.delivered, site.asked], [500, "stock", "yes", ["a"]]);
  assertStringIncludes(error.message, "sold out");
});

test("a call ends at its timeout or its signal, and so does its handler", async () => {
  const sim = new Simulator();
  const site = new Site(sim);
  const [a] = await site.form("a");
  const signals: AbortSignal[] = [];
  a.handle("echo", (_, { signal }) => (signals.push(signal), forever()));
  const client = site.client("a");
  assertEquals((await failure(sim, client.call("echo", 1, { timeout: 5000 }), "timeout")).delivered, "maybe");
  const controller = new AbortController();
  const call = client.call("echo", 1, { signal: controller.signal });
  await sim.until(() => signals.length === 2);
  controller.abort();
  await failure(sim, call, "aborted");
  await sim.until(() => signals.every(({ aborted }) => aborted), { limit: 100 });
});

test("the client gives up on a gateway that never answers, and uses the next from then on", async () => {
  const sim = new Simulator();
  const site = new Site(sim);
  await site.form("ab");
  site.cut("a", "silent");
  const client = site.client("ab");
  const sending = assertRejects(() => client.send("n", 1, { timeout: 1 }), Error, "did not answer in 1 ms");
  await sim.advance(100);
  await sending;
  await sim.run(client.send("n", 2));
  assertEquals(site.asked, ["a", "b"]);
});

test("a request moves to the next gateway only if it surely had no effect", async () => {
  const sim = new Simulator();
  const site = new Site(sim);
  await site.form("bc");
  site.add("a");
  const client = site.client("abc");
  await sim.run(client.send("n", 1));
  site.cut("b", "down");
  assertEquals((await failure(sim, client.send("n", 2), "unreachable")).delivered, "maybe");
  await sim.run(client.send("n", 3));
  assertEquals(site.asked, ["a", "b", "b", "c"]);
  site.gateways.get("c")!.served.close();
  assertEquals((await failure(sim, site.client("ac").send("n", 4), "not-connected")).delivered, "no");
});

test("every route needs a token, any of a grant's will do, and it allows only what the grant lists", async () => {
  const sim = new Simulator();
  const site = new Site(sim, { grants: { ...GRANTS, feed: { token: ["new-token", "old-token"], send: ["other"] } } });
  await site.form("a");
  const body = JSON.stringify({ type: "n", method: "echo", types: ["n"] });
  for (const action of ["send", "call", "subscribe"]) {
    for (const [authorization, status] of [["", 401], [`Bearer ${TOKEN}x`, 401], ["Bearer new-token", 403]] as const) {
      const answer = await post(sim, site, action, body, { authorization });
      assertEquals([answer.status, answer.body.code], [status, "refused"]);
      assertStringIncludes(answer.body.error, status === 403 ? `under "${action}"` : "earer");
    }
  }
  for (const token of ["new-token", "old-token"]) await sim.run(site.client("a", { token }).send("other", 1));
  await failure(sim, site.client("a").subscribe(["n", "secret"]).next(), "refused");
});

test("bodies are validated and limited, also chunked ones, and the answer names the cause", async () => {
  const sim = new Simulator();
  const site = new Site(sim, { limits: { bodyBytes: 1024 } }, { messages });
  await site.form("a");
  let chunks = 0;
  const chunked = new ReadableStream({
    pull: (controller) => ++chunks < 1000 ? controller.enqueue(new Uint8Array(500)) : controller.close(),
  });
  const cases: [BodyInit, number, string][] = [
    ["{", 400, "not JSON"],
    [`{"type":5}`, 400, `at "type"`],
    [`{"type":"n","data":"text"}`, 400, "does not fit its schema"],
    [`{"type":"n","data":1,"delivery":"unreliable"}`, 400, `at "delivery"`],
    [" ".repeat(2000), 413, "1024 bytes"],
    [chunked, 413, "1024 bytes"],
    [new ReadableStream(), 408, "30000 ms"],
  ];
  for (const [body, status, cause] of cases) {
    const answer = await post(sim, site, "send", body);
    assertEquals([answer.status, answer.body.delivered], [status, "no"]);
    assertStringIncludes(answer.body.error, cause);
  }
  assert(chunks < 10, "it read on past the limit");
  assertEquals((await post(sim, site, "send", `{"type":"n","data":1}`)).status, 200);
  await failure(sim, site.client("a").send("n", new Uint8Array(2000)), "too-large");
});

test("a request in JSON is answered in JSON", async () => {
  const sim = new Simulator();
  const site = new Site(sim);
  const [a] = await site.form("a");
  a.handle("echo", (input) => new Set([input]));
  assertEquals((await post(sim, site, "call", `{"method":"echo","input":1}`)).body, { output: [1] });
});

test("one grant's requests and subscriptions are limited, without harm to another's", async () => {
  const sim = new Simulator();
  const grants = { ...GRANTS, feed: { token: "feed-token", send: ["n"] } };
  const site = new Site(sim, { grants, limits: { requests: 1, subscriptions: 1 } });
  const [a] = await site.form("a");
  const { subscription } = await site.listen("a");
  const refused = await post(sim, site, "subscribe", `{"types":["n"]}`);
  assertEquals([refused.status, refused.headers.get("retry-after")], [429, "1"]);
  await sim.run(subscription.return());
  await sim.run((await site.listen("a")).subscription.return());
  a.handle("echo", () => sim.sleep(100));
  const slow = site.client("a").call("echo", 1);
  await failure(sim, site.client("a").send("n", 1), "overloaded");
  await sim.run(site.client("a", { token: "feed-token" }).send("n", 1));
  await sim.run(slow);
  await sim.run(site.client("a").send("n", 1));
});

test("CORS is off until origins are named, and then covers only those", async () => {
  const allowed = async (origins: string[] | undefined, origin: string, method: string) => {
    const { app } = serveClients(new Simulator().channel(), { grants: GRANTS, origins });
    const response = await app.request("/edge/send", { method, headers: { origin } });
    return response.headers.get("access-control-allow-origin");
  };
  const page = "https://app.example";
  for (const method of ["OPTIONS", "POST"]) {
    assertEquals(await allowed(undefined, page, method), null);
    assertEquals(await allowed([page], page, method), page);
    assertEquals(await allowed([page], "https://other.example", method), null);
    assertEquals(await allowed(["*"], page, method), "*");
  }
});

test("the token stays out of URLs and errors, and goes neither after a redirect nor in clear", async () => {
  const answering = (answer: () => Response) =>
    new EdgeClient({
      urls: ["https://a.test/relay/"],
      token: TOKEN,
      fetch(url, { redirect }) {
        assertEquals([url, redirect], ["https://a.test/relay/edge/send", "manual"]);
        return Promise.resolve().then(answer);
      },
    }).send("n", 1);
  const cases: [() => Response, string][] = [
    [() => Response.redirect("https://b.test/", 307), "Redirects are not followed"],
    [() => Response.json({ error: TOKEN, code: "refused", delivered: "no" }, { status: 401 }), "401. [token]"],
    [() => assert(false, `bad header ${TOKEN}`) as never, "bad header [token]"],
    [() => new Response("<html>"), "not that of a gateway"],
  ];
  for (const [answer, cause] of cases) await assertRejects(() => answering(answer), Error, cause);
  assertThrows(() => new EdgeClient({ urls: ["http://a.test"], token: TOKEN }), TypeError, "insecure");
  new EdgeClient({ urls: ["http://a.test"], token: TOKEN, insecure: true });
  new EdgeClient({ urls: ["http://[::1]:1", "http://localhost:1"], token: TOKEN });
  for (const options of [{ urls: [`https://me:${TOKEN}@a.test`] }, { token: `${TOKEN}\n` }]) {
    const error = assertThrows(() => new EdgeClient({ urls: ["https://a.test"], token: "t", ...options }), TypeError);
    assert(!error.message.includes(TOKEN));
  }
});

test("misuse is refused before any request, and wrong options at once", async () => {
  const sim = new Simulator();
  const site = new Site(sim);
  const client = site.client("a", { messages });
  await failure(sim, client.send("n", "text"), "invalid-data");
  await assertRejects(() => client.send("m", 1), TypeError, `"n"`);
  await assertRejects(() => client.call("echo", 1, { timeout: 61_000 }), RangeError, "timeout");
  assertThrows(() => client.subscribe("n" as never), TypeError, "list");
  assertEquals(site.asked, []);
  const channel = sim.channel<Messages>({ messages: { n: z.number() } });
  const grant = { token: TOKEN, subscribe: ["n"] };
  assertThrows(() => serveClients(channel, { grants: GRANTS }), Error, "other");
  assertThrows(() => serveClients(channel, { grants: { grant, again: grant } }), TypeError, "same token");
  assertThrows(() => serveClients(channel, { grants: {}, origins: ["https://a.test/"] }), TypeError, "no path");
  assertThrows(() => serveClients(sim.channel({ discardOwn: true }), { grants: { grant } }), TypeError, "discardOwn");
  assertEquals(channel.describe().scopes, []);
});
