import { test, type TestContext } from "node:test";
import { assert, assertEquals, assertStringIncludes } from "@std/assert";
import type { Page } from "playwright-core";
import type { EdgeClient } from "../../../src/bridge/edge_mod.ts";
import { launchChromium } from "../../support/chromium.ts";
import { skipWithout } from "../../support/programs.ts";
import { firstLine, spawnFile } from "../../support/runtimes.ts";
import { bundle, servePage, startGateway, TOKEN, upTo } from "./stage.ts";

const options = { skip: skipWithout("chromium"), timeout: 100_000 };

/** What the test's page has. */
declare const edge: { EdgeClient: typeof EdgeClient };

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

test("in the example's chat, users of three sites share rooms and write privately", options, async (t) => {
  const child = spawnFile("node", new URL("../../../examples/sites/main.ts", import.meta.url));
  t.after(() => child.kill("SIGKILL"));
  const urls = (await firstLine(child)).match(/http:\S+/g)!;
  const browser = await launchChromium();
  t.after(() => browser.close());
  const context = await browser.newContext({ viewport: { width: 390, height: 400 } });
  const [ann, bob, cat] = await Promise.all(["Ann", "Bob", "Cat"].map(async (name, i) => {
    const page = await context.newPage();
    await page.goto(urls[i]);
    await page.getByLabel("Your name").fill(name);
    await page.getByRole("button", { name: "Join" }).click();
    await page.getByRole("button", { name }).waitFor();
    return page;
  }));
  const field = (page: Page) => page.getByLabel("Message", { exact: true });
  const say = async (page: Page, text: string) => {
    await field(page).fill(text);
    await field(page).press("Enter");
  };
  const shows = async (page: Page, ...lines: string[]) => {
    await page.locator("#log p").nth(lines.length - 1).waitFor();
    assertEquals(await page.locator("#log p").allTextContents(), lines);
  };

  await say(ann, "<b>hi</b>");
  const hi = "Ann lon <b>hi</b>";
  for (const page of [ann, bob, cat]) await shows(page, hi);
  await bob.getByRole("button", { name: "Cat sfo" }).click();
  await say(bob, "psst");
  await shows(cat, hi, "Privately from Bob psst");
  await bob.getByRole("button", { name: "# help" }).click();
  const long = "word ".repeat(99) + "end";
  await say(bob, long);
  await shows(bob, "Privately to Cat psst", `Bob nyc ${long}`);
  assert(await bob.locator("#log").evaluate((log) => log.scrollTop > 0), "it has not followed the new line");
  await shows(ann, hi);
  await ann.getByRole("button", { name: "# help" }).click();
  await shows(ann, `Bob nyc ${long}`);
  await cat.getByRole("button", { name: "Log out" }).click();
  await ann.getByRole("button", { name: "Cat sfo" }).waitFor({ state: "detached" });

  child.kill("SIGKILL");
  await ann.getByText("Reconnecting").waitFor();
  await say(ann, "still here");
  await ann.getByText("Please try again").waitFor();
  assertEquals(await field(ann).inputValue(), "still here");
});
