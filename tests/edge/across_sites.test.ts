import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import * as api from "@opentelemetry/api";
import type { Layer } from "../../mod.ts";
import { bridge } from "../../src/bridge/mod.ts";
import { compression, tracing } from "../../src/layers/mod.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { inRootSpan, withTelemetry } from "../layers/telemetry.ts";
import { tap } from "../wire/tap.ts";
import { GRANTS, Site } from "./site.ts";

/** The site lon, of the gateways a and b, which serve clients; and nyc, of the gateway x and the plain member y. */
async function twoSites(sim: Simulator, layers: Layer[] = []) {
  const web = new Site(sim);
  const towards = (names: string) => ({ urls: [...names].map((name) => `https://${name}.test`), token: "link-token" });
  const start = async (name: string, site: string, options?: Parameters<typeof bridge>[1]) => {
    const channel = sim.channel({ name, site, layers });
    if (options) web.serve(name, channel, bridge(channel, { ...options, fetch: web.fetch }));
    await sim.run(channel.connect(site));
    return channel;
  };
  const lon = { sites: { nyc: towards("x") }, clients: { grants: GRANTS } };
  const [a, b] = [await start("a", "lon", lon), await start("b", "lon", lon)];
  const [x, y] = [await start("x", "nyc", { sites: { lon: towards("ab") } }), await start("y", "nyc")];
  return { web, a, b, x, y };
}

test("a subscriber gets another site's messages once and in order through the death of its gateway, the master", async () => {
  const sim = new Simulator();
  const { web, y } = await twoSites(sim);
  const { log, events } = await web.listen("ab");
  const sent = Array.from({ length: 100 }, (_, n) => n);
  for (const n of sent) {
    if (n === 50) web.crash("a");
    await sim.run(y.send("n", n).then(() => sim.sleep(2)));
  }
  await sim.until(() => log.length >= sent.length);
  assertEquals(log, sent);
  const last = events.at(-1)!;
  assertEquals(last.kind === "message" && last.message.from, { id: y.self.id, name: "y", site: "nyc" });
});

test("a client's message reaches every site, and closing the relay ends its service", async () => {
  const sim = new Simulator();
  const { web, y } = await twoSites(sim);
  const got: unknown[] = [];
  y.on("n", ({ data, headers }) => got.push([data, headers["muster-client"]]));
  const { log, events } = await web.listen("ab");
  await sim.run(Promise.resolve(web.gateways.get("a")!.served.close()));
  await sim.run(web.client("ab").send("n", 1));
  await sim.until(() => got.length > 0 && log.length > 0);
  assertEquals([got, log], [[[1, "web"]], [1]]);
  assertEquals(events.map(({ kind }) => kind), ["connected", "disconnected", "connected", "message"]);
});

test("a trace runs across the bridge, through a message and the call that answers it", () =>
  withTelemetry(async (span) => {
    const sim = new Simulator();
    const { b, y } = await twoSites(sim, [tracing({ api }), compression()]);
    const order = "all of it ".repeat(1000);
    let answer: unknown;
    b.handle("echo", (input) => input);
    y.on("order", async ({ from, data }) => answer = await y.call(from, "echo", data));
    await sim.run(inRootSpan(() => b.send("order", order)));
    await sim.until(() => span("process order"));
    const chain = ["root", "send order", "process order", "echo"].map(span);
    assertEquals(
      chain.slice(1).map(({ parentSpanContext }) => [parentSpanContext?.traceId, parentSpanContext?.spanId]),
      chain.slice(0, -1).map((parent) => [chain[0].spanContext().traceId, parent.spanContext().spanId]),
    );
    assertEquals([answer, y.stats().layers.compression.expanded], [order, 2]);
  }));

test("a client's traceparent is the parent at another site", () =>
  withTelemetry(async (span) => {
    const sim = new Simulator();
    const { web, y } = await twoSites(sim, [tracing({ api })]);
    const traceId = "0af7651916cd43dd8448eb211c80319c";
    y.on("n", () => {});
    await sim.run(web.client("a").send("n", 1, { headers: { traceparent: `00-${traceId}-b7ad6b7169203331-01` } }));
    await sim.until(() => span("process n"));
    assertEquals(span("process n").spanContext().traceId, traceId);
  }));

test("the wire's decoder reads the traffic of a site with a bridge", async () => {
  const sim = new Simulator();
  const seen = tap(sim);
  const { b, y } = await twoSites(sim);
  let arrived = false;
  b.on("n", () => arrived = true);
  await sim.run(y.send("n", 1));
  await sim.until(() => arrived);
  assertEquals(seen.filter(({ type }) => type === "n").map(({ source }) => source), [y.self.id]);
  assert(seen.some(({ scope, flags }) => scope === "$sites" && "origin" in flags));
});
