import { test } from "node:test";
import { assertEquals } from "@std/assert";
import { EdgeClient } from "../../../src/bridge/edge_mod.ts";
import { startNginx } from "../../support/nginx.ts";
import { skipWithout } from "../../support/programs.ts";
import { startGateway, TOKEN } from "./stage.ts";

test("behind nginx with its defaults, each message is passed on at once, also after a gateway is killed", {
  skip: skipWithout("nginx"),
  timeout: 100_000,
}, async (t) => {
  const first = await startGateway(t, "bun");
  const second = await startGateway(t, "deno", "*", first.address);
  const { url } = await startNginx(t, ["/relay"], [first.url, second.url]);
  const sender = new EdgeClient({ urls: [second.url], token: TOKEN });
  const log: unknown[] = [];
  // Each message is sent only when the last has come, so a proxy that held one back would stop the exchange.
  for await (
    const event of new EdgeClient({ urls: [`${url}/relay`], token: TOKEN }).subscribe(["n"], { signal: t.signal })
  ) {
    log.push(event.kind === "message" ? event.message.data : event.kind);
    if (log.length === 1) await sender.send("n", 1);
    if (log.length === 2) first.child.kill("SIGKILL");
    if (log.length === 3) await sender.send("n", 2);
    if (log.length === 5) break;
  }
  assertEquals(log, ["connected", 1, "disconnected", "connected", 2]);
});
