/** The status page in a real Chromium, and the metrics through Prometheus's own linter. */
import { after, test } from "node:test";
import { assert, assertEquals, assertStringIncludes } from "@std/assert";
import { spawnSync } from "node:child_process";
import type { Browser, Page } from "playwright-core";
import { serve } from "../../cli/serving.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { bridged, TOKEN, watch } from "../admin/watched.ts";
import { join, together } from "../channel/group.ts";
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

test("the page follows the cluster, shows names as text, and says when its member is gone", { skip }, async () => {
  const { sim, b, ...watched } = await group();
  await inBrowser(watched, async (page, url, stop) => {
    await page.goto(`${url}/#token=${TOKEN}`);
    await page.getByText("Healthy").waitFor();
    assertEquals(page.url(), `${url}/`);
    const cells = await page.locator("#members tr").last().locator("td").allInnerTexts();
    assertEquals([cells[0], cells[3]], [MARKUP, `${MARKUP}=${MARKUP} turned=\ufffd`]);
    assertEquals([await page.locator("img").count(), await page.locator("#diagram circle").count()], [0, 2]);

    const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor);
    const light = await background();
    await page.emulateMedia({ colorScheme: "dark" });
    assert(await background() !== light);
    await page.setViewportSize({ width: 375, height: 700 });
    assertEquals(await page.evaluate(() => document.documentElement.scrollWidth), 375);

    sim.crash(b);
    await sim.advance(3000);
    await page.getByText("No quorum: 1 of the 2 members needed").waitFor();
    assertStringIncludes(await page.locator("#changes tr").first().innerText(), `failed${MARKUP}`);
    assertEquals([await page.title(), await page.locator("polyline").count()], ["Unwell · test · Muster", 7]);
    stop();
    await page.getByText("This member does not answer").waitFor();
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
