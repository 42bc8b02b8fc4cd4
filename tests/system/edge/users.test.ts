import { test, type TestContext } from "node:test";
import { assertEquals } from "@std/assert";
import { sign } from "hono/jwt";
import type { Page } from "playwright-core";
import { Channel, seeds } from "../../../mod.ts";
import { EdgeClient } from "../../../src/bridge/edge_mod.ts";
import { launchChromium } from "../../support/chromium.ts";
import { startNginx } from "../../support/nginx.ts";
import { skipWithout } from "../../support/programs.ts";
import { firstLine, type Runtime, spawnFile } from "../../support/runtimes.ts";
import { bundle, servePage, until, upTo } from "./stage.ts";

const SECRET = "a secret of the test";
const TABS = 10;
const UPGRADES = `proxy_http_version 1.1; proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection upgrade;`;

/** What the test's page has. */
declare const edge: { EdgeClient: typeof EdgeClient };
declare const tab: { client: EdgeClient; log: Record<string, unknown[]> };

async function startGateway(t: TestContext, runtime: Runtime, origin: string, seed: string) {
  const file = new URL("users_gateway.ts", import.meta.url);
  const child = spawnFile(runtime, file, [SECRET, origin, seed]);
  t.after(() => child.kill("SIGKILL"));
  return { child, url: JSON.parse(await firstLine(child)).url as string };
}

/** Subscribes, and logs each message's data under its type and each other event's kind under "events". */
function subscribe(page: Page, urls: string[], user: string): Promise<void> {
  return page.evaluate(async ({ urls, user }) => {
    const client = new edge.EdgeClient({ urls });
    const log: typeof tab.log = { said: [], notice: [], events: [] };
    const events = client.subscribe(["said", "notice"], { topics: [`user/${user}`, "room/1"] });
    Object.assign(globalThis, { tab: { client, log } });
    await events.next();
    (async () => {
      for await (const event of events) {
        if (event.kind === "message") log[event.message.type].push(event.message.data);
        else log.events.push(event.kind);
      }
    })();
  }, { urls, user });
}

test("in Chromium ten tabs of two users send and receive, and lose nothing as each runtime's gateway is killed", {
  skip: skipWithout("chromium") || skipWithout("nginx"),
  timeout: 300_000,
}, async (t) => {
  const member = new Channel({ site: "lon", bind: "127.0.0.1:0", discovery: seeds([]) });
  t.after(() => member.close());
  await member.connect("edge");
  const origin = await servePage(t, await bundle("src/edge/client/client.ts"));
  const runtimes = ["deno", "bun", "node", "bun"] as const;
  const gateways = await Promise.all(runtimes.map((runtime) => startGateway(t, runtime, origin, member.self.address)));
  const proxy = await startNginx(t, ["/relay"], [gateways[3].url], UPGRADES);
  const urls = [...gateways.slice(0, 3).map(({ url }) => url), `${proxy.url}/relay`];
  const browser = await launchChromium();
  t.after(() => browser.close());

  const tabs: { page: Page; user: string; sockets: Set<string> }[] = [];
  const posts: string[] = [];
  for (const [user, count] of [["ann", TABS], ["bob", 1]] as const) {
    const context = await browser.newContext();
    await context.addCookies([{ name: "session", value: await sign({ sub: user }, SECRET), url: origin }]);
    context.on("response", (response) => void (response.request().method() === "POST" && posts.push(response.url())));
    await Promise.all(
      upTo(count).map(async () => {
        const page = await context.newPage();
        const sockets = new Set<string>();
        page.on("websocket", (socket) => socket.once("framereceived", () => sockets.add(new URL(socket.url()).port)));
        await page.goto(origin);
        await subscribe(page, urls, user);
        tabs.push({ page, user, sockets });
      }),
    );
  }
  // A gateway that has no copy of the history yet could not resume anyone.
  for (const url of urls.slice(1)) {
    const client = new EdgeClient({
      urls: [url],
      fetch: async (url, init) =>
        fetch(url, { ...init, headers: { cookie: `session=${await sign({ sub: "x" }, SECRET)}` } }),
    });
    for await (const { kind } of client.subscribe(["said"])) if (kind === "connected") break;
  }

  const logs = () => Promise.all(tabs.map(({ page }) => page.evaluate(() => tab.log)));
  const said: string[] = [];
  let notices = 0;
  const notify = async () => {
    notices++;
    for (const user of ["ann", "bob"]) await member.send("notice", `${user} ${notices}`, { topic: `user/${user}` });
  };
  for (const [round, { child }] of gateways.entries()) {
    await Promise.all(tabs.map(({ page }, i) => {
      said.push(`${round} ${i}`);
      return page.evaluate((text) => tab.client.send("said", text, { topic: "room/1" }), said.at(-1));
    }));
    await notify();
    if (round === gateways.length - 1) break;
    child.kill("SIGKILL");
    // Notices go on while the tabs are between gateways.
    await until(t, async () => (await notify(), (await logs()).every(({ events }) => events.length >= 2 * round + 2)));
  }
  await until(
    t,
    async () => (await logs()).every((log) => log.notice.length >= notices && log.said.length >= said.length),
  );

  for (const [i, log] of (await logs()).entries()) {
    assertEquals(log.notice, upTo(notices).map((n) => `${tabs[i].user} ${n}`));
    assertEquals(log.said.sort(), said.sort());
    assertEquals(log.events, upTo(3).flatMap(() => ["disconnected", "connected"]));
    assertEquals([...tabs[i].sockets], urls.map((url) => new URL(url).port));
  }
  assertEquals(posts, []);
});
