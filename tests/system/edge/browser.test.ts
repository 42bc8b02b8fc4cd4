import { test, type TestContext } from "node:test";
import { assertEquals, assertStringIncludes } from "@std/assert";
import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import type { Page } from "playwright-core";
import type { EdgeClient } from "../../../src/bridge/edge_mod.ts";
import { launchChromium } from "../../support/chromium.ts";
import { skipWithout } from "../../support/programs.ts";
import { firstLine, spawnFile } from "../../support/runtimes.ts";
import { bundle, startGateway, TOKEN, upTo } from "./stage.ts";

const options = { skip: skipWithout("chromium"), timeout: 100_000 };

/** What the test's page has. */
declare const edge: { EdgeClient: typeof EdgeClient };

/** Serves a page that loads `script` as `edge`, and resolves with its origin. */
async function servePage(t: TestContext, script: string): Promise<string> {
  const html = `<script type="module">import * as edge from "/edge.js"; globalThis.edge = edge;</script>`;
  const server = createServer(({ url }, response) => {
    const [body, type] = url === "/edge.js" ? [script, "text/javascript"] : [html, "text/html"];
    response.writeHead(200, { "content-type": `${type}; charset=utf-8` }).end(body);
  }).listen(0, "127.0.0.1");
  t.after(() => server.close().closeAllConnections());
  await once(server, "listening");
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
}

async function openPage(t: TestContext, url: string): Promise<Page> {
  const browser = await launchChromium();
  t.after(() => browser.close());
  const page = await browser.newPage();
  await page.goto(url);
  return page;
}

test(
  "in Chromium a page of a named origin sends, calls, and resumes after its gateway is killed",
  options,
  async (t) => {
    const script = await bundle("src/bridge/edge_mod.ts");
    const [named, stranger] = [await servePage(t, script), await servePage(t, script)];
    const first = await startGateway(t, "deno", named);
    const second = await startGateway(t, "bun", named, first.address);
    const page = await openPage(t, named);
    await page.exposeFunction("killGateway", () => first.child.kill("SIGKILL"));
    const input = { urls: [first.url, second.url], token: TOKEN };

    const { sum, log, refusal } = await page.evaluate(async ({ urls, token }) => {
      const client = new edge.EdgeClient({ urls, token });
      const log: unknown[] = [];
      let counting;
      for await (const event of client.subscribe(["n"])) {
        if (event.kind === "connected" && log.length === 0) await client.send("n", new Date(5));
        log.push(event.kind === "message" ? event.message.data : event.kind);
        if (event.kind !== "message") continue;
        const other = new edge.EdgeClient({ urls: urls.slice(1), token });
        if (log.length === 2) counting = other.call("count", { from: 1, to: 100 }, { timeout: 60_000 });
        if (event.message.data === 20) await Reflect.get(globalThis, "killGateway")();
        if (event.message.data === 100) counting = counting!.then(() => other.call("count", { from: 101, to: 200 }));
        if (event.message.data === 200) break;
      }
      await counting;
      const refusal = await client.send("secret", 1).catch(({ status, code }) => [status, code]);
      return { sum: await client.call("add", [1, 2]), log, refusal };
    }, input);
    assertEquals(log.filter((item) => typeof item === "string"), ["connected", "disconnected", "connected"]);
    assertEquals(log.filter((item) => typeof item !== "string"), [new Date(5), ...upTo(200)]);
    assertEquals([sum, refusal], [3, [403, "refused"]]);

    await page.goto(stranger);
    const blocked = await page.evaluate(
      (input) => new edge.EdgeClient(input).call("add", [1]).catch(({ message }) => message) as Promise<string>,
      { ...input, urls: [second.url] },
    );
    assertStringIncludes(blocked, `"origins"`);
  },
);

test("on the page of the example, every one of three sites answers", options, async (t) => {
  const child = spawnFile("node", new URL("../../../examples/sites/main.ts", import.meta.url));
  t.after(() => child.kill("SIGKILL"));
  const line = await firstLine(child);
  const page = await openPage(t, /http:\S+/.exec(line)![0]);
  await page.getByText("connected", { exact: true }).waitFor();
  await page.getByLabel("Say").fill("<b>hi</b>");
  await page.getByRole("button").click();
  await page.locator("li").nth(3).waitFor();
  const answers = ["lon", "nyc", "sfo"].map((site) => `${site}-worker (${site}): heard <b>hi</b>`);
  assertEquals((await page.locator("li").allTextContents()).sort(), [...answers, "you (lon): <b>hi</b>"]);
  await page.locator("#topology", { hasText: "sfo-worker" }).waitFor();
});
