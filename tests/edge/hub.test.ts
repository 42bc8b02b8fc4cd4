import { test } from "node:test";
import { assert, assertEquals, assertStringIncludes, assertThrows } from "@std/assert";
import { Hub } from "../../src/bridge/edge_mod.ts";
import { decodeBatch, encodeBatch, type LinkPacket } from "../../src/bridge/link/batch.ts";

const sites = { lon: { token: ["lon-new", "lon-old"] }, nyc: { token: "nyc-token" } };

function packet(from: string, to: string, bytes = 1): LinkPacket {
  return { from, to, path: [], id: "1", offset: 0, total: bytes, body: new Uint8Array(bytes) };
}

function ask(hub: Hub, action: string, token: string, sender?: string, ...packets: LinkPacket[]): Promise<Response> {
  const body = sender && encodeBatch({ sender, receiver: "hub", packets }) as Uint8Array<ArrayBuffer>;
  const init = { method: sender ? "POST" : "GET", headers: { authorization: `Bearer ${token}` }, body };
  return hub.fetch(new Request(`https://hub.test/any/path/${action}`, init));
}

const packetsIn = async (response: Promise<Response>) =>
  decodeBatch(new Uint8Array(await (await response).arrayBuffer())).packets;

test("the hub hands one site's packets to the other's poll, until it is closed", async () => {
  const hub = new Hub({ sites });
  const poll = ask(hub, "poll", "nyc-token", "nyc");
  assert((await ask(hub, "push", "lon-old", "lon", packet("lon", "nyc"))).headers.has("muster-poll"));
  assertEquals(await packetsIn(poll), [{ ...packet("lon", "nyc"), path: ["hub"] }]);
  const last = ask(hub, "poll", "nyc-token", "nyc");
  hub.close();
  assertEquals((await last).status, 503);
  assertEquals((await ask(hub, "status", "nyc-token")).status, 503);
});

test("the hub needs a token on every route, which speaks only for its own site", async () => {
  const hub = new Hub({ sites, limits: { bodyBytes: 1024 } });
  const answers = [
    await ask(hub, "push", "wrong", "lon"),
    await ask(hub, "status", "wrong"),
    await ask(hub, "poll", "lon-new", "nyc"),
    await ask(hub, "push", "lon-new", "lon", packet("nyc", "lon")),
    await ask(hub, "push", "lon-new", "lon", packet("lon", "nyc", 2000)),
    await ask(hub, "other", "lon-new"),
  ];
  assertEquals(answers.map(({ status }) => status), [401, 401, 403, 403, 413, 404]);
  assertEquals(Object.keys((await (await ask(hub, "status", "lon-new")).json()).links), ["lon"]);
});

test("the hub keeps only so much for a site that does not poll, and reports a site that it lacks once", async () => {
  const warnings: string[] = [];
  const hub = new Hub({ sites, limits: { transitBytes: 2000 }, logger: { warn: (text) => warnings.push(text) } });
  await ask(hub, "push", "lon-new", "lon", ...["nyc", "nyc", "nyc", "sfo", "sfo"].map((to) => packet("lon", to, 1000)));
  assertEquals((await (await ask(hub, "status", "nyc-token")).json()).links.nyc.drops, 1);
  assertEquals(warnings.length, 1);
  assertStringIncludes(warnings[0], `no route to a site "sfo"`);
});

test("the hub refuses options that cannot work", () => {
  assertThrows(() => new Hub({ sites: { lon: { token: undefined } } }), TypeError, `needs a "token"`);
  assertThrows(() => new Hub({ name: "lon", sites }), TypeError, "rename");
  assertThrows(() => new Hub({ sites: { lon: { urls: ["http://lon.test"], token: "t" } } }), TypeError, "insecure");
});
