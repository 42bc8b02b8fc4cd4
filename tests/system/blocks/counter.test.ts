import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { launcher } from "./launcher.ts";

for (
  const [transport, providerRuntime, ...runtimes] of [
    ["tcp", "deno", "bun", "node", "deno", "bun"],
    ["udp", "bun", "node", "deno", "node", "bun"],
  ] as const
) {
  test(`${transport}: a counter at full speed stays exact while members join and the provider is killed`, async (t) => {
    const start = launcher(t, new URL("adder.ts", import.meta.url));
    // It adds nothing itself: nobody could know how many of a killed member's last additions were made.
    const provider = await start(providerRuntime, `${transport}-provider`);
    const adders = [];
    for (const [index, runtime] of runtimes.entries()) {
      if (index === runtimes.length - 1) await provider.type("arm").sees(/^Armed/);
      const adder = await start(runtime, `${transport}-${runtime}-${index}`);
      assert(index === 0 || Number(adder.lines[0].split(" ").at(-1)) >= 1000 * index, adder.lines[0]);
      adders.push(adder);
      await adder.type("add").sees(/^Added/);
    }
    assertEquals(await provider.exited, "SIGKILL");

    const counts = await Promise.all(adders.map(async (it) => Number((await it.type("rest").sees(/after (\d+)/))[1])));
    const total = counts.reduce((sum, count) => sum + count);
    for (const adder of adders) {
      assertEquals((await adder.type("total").sees(/^Total.*/))[0], `Total ${total} in a view of ${adders.length}`);
    }
    t.diagnostic(`${counts.join(" + ")} = ${total} at every member`);
  });
}
