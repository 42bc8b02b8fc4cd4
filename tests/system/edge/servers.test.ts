import { test } from "node:test";
import { assert, assertEquals, assertRejects } from "@std/assert";
import { EdgeClient, GatewayError } from "../../../src/bridge/edge_mod.ts";
import { RUNTIMES } from "../../support/runtimes.ts";
import { startGateway, TOKEN, until } from "./stage.ts";

for (const runtime of RUNTIMES) {
  test(`on ${runtime}'s server a client that stops reading is dropped, and one that leaves frees its place`, {
    timeout: 100_000,
  }, async (t) => {
    const { url } = await startGateway(t, runtime);
    const client = new EdgeClient({ urls: [url], token: TOKEN });
    const open = async () => {
      const events = client.subscribe(["n"], { signal: t.signal });
      const { value } = await events.next();
      if (value.kind === "connected") return events;
      await events.return!();
    };
    const [slow, quick] = [(await open())!, (await open())!];
    for (let from = 1; from <= 200; from += 10) {
      await client.call("count", { from, to: from + 9, padding: 100_000 });
      for (let n = from; n < from + 10; n++) assertEquals((await quick.next()).value.message.data[0], n);
    }
    let passed = 0;
    for await (const event of slow) {
      if (event.kind === "gap") break;
      if (event.kind === "message") assertEquals((event.message.data as number[])[0], ++passed);
    }
    assert(passed < 100, `${passed} messages were kept for it`);
    await quick.return!();
    for (let place = 0; place < 2; place++) await until(t, open);
    const error = await assertRejects(() => client.send("n", new Uint8Array(1_100_000)), GatewayError);
    assertEquals([error.status, error.code], [413, "too-large"]);
  });
}
