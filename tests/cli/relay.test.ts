/** `muster relay`, over real sockets. */
import { test } from "node:test";
import { assertEquals, assertMatch, assertStringIncludes } from "@std/assert";
import { once } from "node:events";
import { connect } from "node:net";
import { z } from "zod";
import { runtimeAdapter } from "../../adapters/detect.ts";
import { serve } from "../../cli/serving.ts";
import { Channel, seeds } from "../../mod.ts";
import { deferred } from "../../src/base/waiting.ts";
import { launch, local } from "./shell.ts";

const messages = { order: z.object({ number: z.number(), at: z.date() }) };

/** A site of one member, which has the schemas, and a relay, which has none. */
async function site(name: string, env: Record<string, string>, ...more: string[]) {
  const member = new Channel({ name: `${name}-app`, messages, bind: "127.0.0.1:0", discovery: seeds([]) });
  await member.connect("chat");
  const up = deferred();
  member.watch("site-up", () => up.resolve());
  const flags = ["--bind", "127.0.0.1:0", "--seeds", member.self.address, "--json"];
  const relay = launch(await runtimeAdapter(), ["relay", ...flags, ...more], { env: { MUSTER_SITE: name, ...env } });
  const ended = relay.finished.then(({ stderr }) => Promise.reject(new Error(stderr.text)));
  await Promise.race([relay.stdout.shows(`"ready"`), ended]).catch((error) =>
    member.close().then(() => Promise.reject(error))
  );
  return {
    member,
    relay,
    up: up.promise,
    url: relay.stdout.values.find(({ event }) => event === "ready").url,
    async stop() {
      relay.interrupt();
      await relay.finished;
      await member.close();
    },
  };
}

const LON = { MUSTER_RELAY_LISTEN: "127.0.0.1:0", MUSTER_BRIDGE_SITES_NYC_TOKEN: "link" };

test("relays carry types that they do not know, both ways, and one that is stopped drains first", async () => {
  const lon = await site("lon", LON);
  const nyc = await site("nyc", { MUSTER_BRIDGE_SITES_LON_URLS: lon.url, MUSTER_BRIDGE_SITES_LON_TOKEN: "link" });
  try {
    await Promise.all([lon.up, nyc.up]);
    const at = new Date(0);
    const heard = deferred<unknown>();
    lon.member.on("order", ({ from, data }) => from.id !== lon.member.self.id && heard.resolve([from.site, data]));
    await nyc.member.send("order", { number: -1, at });
    assertEquals(await heard.promise, ["nyc", { number: -1, at }]);

    const numbers = Array.from({ length: 2000 }, (_, number) => number);
    const arrived: number[] = [];
    const complete = deferred();
    nyc.member.on("order", ({ data }) => arrived.push(data.number) === numbers.length && complete.resolve());
    await lon.member.sendBatch("order", numbers.map((number) => ({ number, at })));
    await lon.member.flush();
    lon.relay.interrupt();
    const { code, stdout } = await lon.relay.finished;
    await complete.promise;
    assertEquals([code, arrived], [0, numbers]);
    assertEquals(stdout.values.slice(-2).map(({ event }) => event), ["draining", "stopped"]);
  } finally {
    await Promise.all([lon.stop(), nyc.stop()]);
  }
});

test("a relay keeps idle connections for longer than a load balancer does", async () => {
  const server = await serve({ listen: "127.0.0.1:0" }, () => new Response("ok"));
  const socket = connect(Number(new URL(server.url).port), "127.0.0.1");
  try {
    socket.write("GET / HTTP/1.1\r\nHost: relay\r\n\r\n");
    assertMatch(String(await once(socket, "data")), /keep-alive: timeout=620\b/i);
  } finally {
    socket.destroy();
    server.close();
  }
});

test("a relay whose drain times out exits with 1, and says what is left", async () => {
  const lon = await site("lon", LON, "--drain", "1ms");
  const nyc = await site("nyc", { MUSTER_BRIDGE_SITES_LON_URLS: lon.url, MUSTER_BRIDGE_SITES_LON_TOKEN: "link" });
  try {
    await lon.up;
    await nyc.stop();
    await lon.member.send("order", { number: 1, at: new Date(0) });
    await lon.member.flush();
    lon.relay.interrupt();
    const { code, stdout, stderr } = await lon.relay.finished;
    const { error } = stderr.values.at(-1);
    assertEquals([code, stdout.values.at(-1).event, error?.code], [1, "draining", "timeout"]);
    assertMatch(error.message, /^The drain timed out after 1 ms, with \d+ bytes for "nyc" unacknowledged.*--drain/);
  } finally {
    await Promise.all([lon.stop(), nyc.stop()]);
  }
});

test("a relay serves its probes to anyone, and its metrics to the holder of the admin token", async () => {
  const lon = await site("lon", { ...LON, MUSTER_ADMIN_TOKEN: "admin" });
  try {
    const get = async (path: string, token = "") => {
      const response = await fetch(new URL(path, lon.url), { headers: { authorization: `Bearer ${token}` } });
      return { status: response.status, text: await response.text() };
    };
    assertEquals([(await get("/readyz")).status, (await get("/admin/metrics", "link")).status], [200, 401]);
    assertStringIncludes((await get("/admin/metrics", "admin")).text, `muster_site_backlog_bytes{site="nyc"} 0`);

    const env = { ...LON, MUSTER_SITE: "lon", MUSTER_RELAY_LISTEN: new URL(lon.url).host };
    const second = await local(["relay", "--bind", "127.0.0.1:0", "--seeds", lon.member.self.address, "--json"], {
      env,
    });
    assertEquals([second.code, second.stderr.values[0].error.code], [1, "address-in-use"]);
  } finally {
    await lon.stop();
  }
});

test("a relay that could not work says what it lacks", async () => {
  const cases: [Record<string, string>, string][] = [
    [LON, `set "site"`],
    [{ MUSTER_SITE: "lon" }, `set "bridge.sites"`],
    [{ MUSTER_SITE: "lon", ...LON, MUSTER_RELAY_LISTEN: "" }, `Nothing would listen for the site "nyc"`],
    [{ MUSTER_SITE: "lon", ...LON, MUSTER_RELAY_LISTEN: "8080" }, `MUSTER_RELAY_LISTEN: "relay.listen" is not valid`],
    [{ MUSTER_SITE: "lon", ...LON, MUSTER_BRIDGE_SITES_SFO_VIA: "nyk" }, `SFO_VIA: The site "sfo" is via "nyk"`],
  ];
  for (const [env, expected] of cases) {
    const { code, stderr } = await local(["relay"], { env });
    assertEquals(code, 2);
    assertStringIncludes(stderr.text, expected);
  }
});
