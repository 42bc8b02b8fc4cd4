/** The status page in a real Chromium, and the metrics through Prometheus's own linter. */
import { after, test } from "node:test";
import { assert, assertEquals, assertStringIncludes } from "@std/assert";
import { spawnSync } from "node:child_process";
import { readFileSync } from "node:fs";
import type { Browser, Page } from "playwright-core";
import { serve } from "../../cli/serving.ts";
import { Counter, Leader, Lock, ReplicatedMap } from "../../src/blocks/mod.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { buildPageText, PAGE_TEXT } from "../admin/page_text.ts";
import { bridged, flood, TOKEN, watch } from "../admin/watched.ts";
import { twoSites } from "../bridge/world.ts";
import { forever, join, together } from "../channel/group.ts";
import { launchChromium } from "../support/chromium.ts";
import { skipWithout } from "../support/programs.ts";

const skip = skipWithout("chromium");
const MARKUP = `<img src=x onerror="document.title='owned'"></script>`;

let browser: Promise<Browser> | undefined;
after(async () => await (await browser)?.close());

async function group() {
  const sim = new Simulator();
  const a = sim.channel({ name: "a", quorum: 2 });
  const b = sim.channel({ name: MARKUP, meta: { [MARKUP]: MARKUP, turned: "\u202e" } }, sim.host());
  const watched = watch(a);
  await join(sim, a, b);
  await together(sim, a, b);
  return { sim, a, b, ...watched };
}

/** Serves the app, and gives `work` a tab in which any script error or breach of the policy fails the test. */
async function inBrowser(
  { app }: ReturnType<typeof watch>,
  work: (page: Page, url: string, stop: () => void) => Promise<void>,
) {
  const { url: origin, close: stop } = await serve({ listen: "127.0.0.1:0" }, app.fetch);
  const page = await (await (browser ??= launchChromium())).newPage();
  const faults: string[] = [];
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("console", (line) => line.text().startsWith("Failed to load resource") || faults.push(line.text()));
  page.on("request", (request) => request.url().startsWith(origin) || faults.push(request.url()));
  try {
    await work(page, `${origin}/ops/cluster`, stop);
    assertEquals(faults, []);
  } finally {
    await page.close();
    stop();
  }
}

/** Members named as pods are, each with a kilobyte of `meta`. The first watches the second flood the last. */
async function pods(count: number, handler: (sim: Simulator) => Promise<void>) {
  const sim = new Simulator();
  const options = { meta: { labels: "x".repeat(1000) }, limits: { windowBytes: 16 * 1024 } };
  const channels = Array.from({ length: count }, (_, i) => sim.channel({ ...options, name: podName(i) }));
  const [watched] = channels.slice(0, 2).map((channel) => watch(channel));
  await join(sim, ...channels);
  await together(sim, ...channels);
  channels.at(-1)!.on("job", () => handler(sim), { concurrency: 1 });
  flood(channels[1]);
  await sim.advance(5000);
  return { sim, channels, ...watched };
}

function podName(index: number): string {
  return `checkout-7d9f8b6c5d-pod${String(index).padStart(2, "0")}`;
}

/** How many of these elements lie wholly in the window. */
function inSight(page: Page, selector: string): Promise<number> {
  return page.locator(selector).evaluateAll((elements) =>
    elements.map((element) => element.getBoundingClientRect())
      .filter(({ top, bottom, right, height }) =>
        height > 0 && top >= 0 && bottom <= innerHeight && right <= innerWidth
      )
      .length
  );
}

test("the page's text is that of its sources, or `npm run page` is due", () => {
  assert(readFileSync(PAGE_TEXT, "utf8") === buildPageText(), "src/admin/browser has changed: run `npm run page`");
});

test("the page asks for the token, keeps it through a reload, and forgets it on request", { skip }, async () => {
  await inBrowser(await group(), async (page, url) => {
    await page.goto(url);
    await page.getByLabel("Admin token").fill("wrong");
    await page.keyboard.press("Enter");
    await page.getByText("That token was refused").waitFor();
    await page.getByLabel("Admin token").fill(` ${TOKEN} `);
    await page.keyboard.press("Enter");
    await page.getByText("Healthy").waitFor();
    await page.reload();
    await page.getByRole("button", { name: "Forget token" }).click();
    await page.getByLabel("Admin token").waitFor();
    assertEquals(await page.evaluate(() => sessionStorage.length), 0);
  });
});

test("the page follows the cluster, and shows names as text", { skip }, async () => {
  const { sim, b, ...watched } = await group();
  await inBrowser(watched, async (page, url) => {
    await page.goto(`${url}/#token=${TOKEN}`);
    await page.getByText("Healthy").waitFor();
    assertEquals(page.url(), `${url}/`);
    const line = page.locator(".member").last();
    assertEquals(await line.locator(".name").textContent(), MARKUP);
    assertEquals((await line.locator("dt, dd").allTextContents()).slice(-4), [
      `meta.${MARKUP}`,
      MARKUP,
      "meta.turned",
      "\ufffd",
    ]);
    assertEquals([await page.locator("img").count(), await page.locator("#diagram circle").count()], [0, 2]);

    const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor);
    const light = await background();
    await page.emulateMedia({ colorScheme: "dark" });
    assert(await background() !== light);
    await page.setViewportSize({ width: 375, height: 700 });
    assertEquals(await page.evaluate(() => document.documentElement.scrollWidth), 375);

    sim.crash(b);
    await sim.advance(3000);
    await page.getByText(/^No quorum.* 1 of the 2 /).waitFor();
    assertStringIncludes(await page.locator("#changes tr").first().innerText(), `failed${MARKUP}`);
    assertEquals([await page.title(), await page.locator("polyline").count()], ["Unwell · test · Muster", 7]);
  });
});

test("30 members take a line each, the slow one first, on a desktop and on a phone", { skip }, async () => {
  const { sim, channels, ...watched } = await pods(30, (sim) => sim.sleep(100));
  await inBrowser(watched, async (page, url) => {
    await page.goto(`${url}#token=${TOKEN}`);
    await page.getByText(`The sends of ${podName(1)} are waiting for ${podName(29)}`).waitFor();
    assertEquals(await page.locator(".member summary").first().locator(".name, .tag").allTextContents(), [
      podName(29),
      "slow",
    ]);
    assertEquals(await page.locator("#health, #size").allInnerTexts(), ["Needs a look", "30 members"]);
    for (const [width, height] of [[1280, 800], [375, 667]]) {
      await page.setViewportSize({ width, height });
      const lines = await inSight(page, ".member");
      assert(lines >= 12, `${lines} lines are in sight at a width of ${width}`);
      assertEquals(await page.evaluate(() => document.documentElement.scrollWidth), width);
    }

    const line = page.locator(".member", { hasText: podName(5) });
    const labels = line.getByText("x".repeat(1000));
    assert(!await labels.isVisible());
    await line.locator("summary").click();
    await sim.run(channels[4].close());
    await together(sim, ...channels.filter(({ status }) => status === "connected"));
    await page.locator("#size", { hasText: "29 members" }).waitFor();
    assert(await labels.isVisible(), "an open line closed when the view changed");
    assertEquals(await page.evaluate(() => document.documentElement.scrollWidth), 375);
  });
});

test("pods have labels that differ in the diagram, and an eviction is called one", { skip }, async () => {
  const { sim, channels, ...watched } = await pods(4, forever);
  await inBrowser(watched, async (page, url) => {
    await page.goto(`${url}#token=${TOKEN}`);
    await page.locator("#diagram .node.slow").waitFor();
    assertEquals(await page.locator(".node text").allTextContents(), [0, 1, 2, 3].map((i) => `che…d-pod0${i}`));
    await together(sim, ...channels.slice(0, 3));
    await sim.advance(2000);
    await page.locator("#changes tr").first().getByText("evicted").waitFor();
    assertStringIncludes(await page.locator("#changes tr").first().innerText(), `${podName(3)} by ${podName(1)}`);
    assertEquals(await page.locator("#health").innerText(), "Needs a look");
  });
});

test("a page whose member is down says so wherever it is scrolled, and still forgets the token", { skip }, async () => {
  await inBrowser(await group(), async (page, url, stop) => {
    await page.setViewportSize({ width: 375, height: 500 });
    await page.goto(`${url}#token=${TOKEN}`);
    await page.getByText("Healthy").waitFor();
    stop();
    await page.getByText("This member does not answer").waitFor();
    await page.getByText("Settings").scrollIntoViewIfNeeded();
    assert(await page.evaluate(() => scrollY) > 500);
    assertEquals([await page.locator("#health").innerText(), await inSight(page, "#health, #stale")], ["No answer", 2]);
    await page.getByRole("button", { name: "Forget token" }).click();
    assertEquals([await page.getByLabel("Admin token").isVisible(), await page.locator("main").isVisible()], [
      true,
      false,
    ]);
    assertEquals(await page.evaluate(() => sessionStorage.length), 0);
  });
});

test("the page lists the blocks, with who leads and holds", { skip }, async () => {
  const sim = new Simulator();
  const channel = sim.channel({ name: "a", quorum: 1 });
  const [map, lock] = [new ReplicatedMap(channel, MARKUP), new Lock(channel, "stock")];
  new Leader(channel, "cron", () => {});
  new Counter(channel.scope("shop"), "orders");
  await join(sim, channel);
  await sim.run(map.set("key", new Uint8Array(2000)));
  await inBrowser(watch(channel), async (page, url) => {
    await page.goto(`${url}#token=${TOKEN}`);
    await page.locator("#blocks").getByText("free").waitFor();
    await sim.run(lock.acquire());
    await page.getByText("held by a").waitFor();
    assertEquals(await page.locator("#blocks td").allTextContents(), [
      ...["leadercron", "led by a", "lockstock", "held by a"],
      ...[`map${MARKUP}`, "1 key, 2 KiB", "counterorders in shop", "0"],
    ]);
  });
});

test("without a gateway here, the diagram marks no other site as down", { skip }, async () => {
  const world = twoSites();
  const [gateway, { channel }] = await world.form("lon1* lon2 nyc1*");
  await world.sim.run(world.close(gateway));
  await together(world.sim, channel);
  await inBrowser(watch(channel), async (page, url) => {
    await page.goto(`${url}#token=${TOKEN}`);
    await page.getByText("This site has no gateway").waitFor();
    assertEquals(await page.locator("#diagram .state").allTextContents(), ["no gateway", "unknown"]);
  });
});

test("the diagram has each site and hub, and marks what is down", { skip }, async () => {
  const sim = new Simulator();
  const watched = await bridged(sim);
  await sim.advance(6000);
  await inBrowser(watched, async (page, url) => {
    await page.goto(`${url}#token=${TOKEN}`);
    await page.getByText("Unwell").waitFor();
    const named = (state: string) => page.locator(`#diagram .site.${state} .title`).allTextContents();
    assertEquals([await named("up"), await named("down")], [["nyc"], ["hub", "syd"]]);
  });
});

test("the metrics pass promtool, connected or not", { skip: skipWithout("promtool") }, async () => {
  const check = (input: string) => spawnSync("promtool", ["check", "metrics"], { input, encoding: "utf8" });
  const sim = new Simulator();
  const { metrics } = await bridged(sim, `odd "site"\\\n`);
  await sim.run(sim.channel().connect("another"));
  const [connected, unconnected] = [await metrics(), await watch(sim.channel()).metrics()];
  for (const series of [`drops_total{reason="other-cluster"}`, String.raw`site_up{site="odd \"site\"\\\n"}`]) {
    assertStringIncludes(connected, series);
  }
  for (const text of [unconnected, connected]) {
    const { status, stdout, stderr } = check(text);
    assertEquals([status, stdout + stderr], [0, ""]);
  }
  assert(check(connected.replaceAll("views_total", "viewCount")).status !== 0, "promtool accepts anything");
});
