/** What the command does with a real pipe, which differs between the runtimes. */
import { test } from "node:test";
import { assertEquals, assertMatch } from "@std/assert";
import { once } from "node:events";
import { Channel, seeds } from "../../mod.ts";
import { deferred } from "../../src/base/waiting.ts";
import { RUNTIMES, spawnFile } from "../support/runtimes.ts";

for (const runtime of RUNTIMES) {
  test(`under ${runtime}, a listener whose pipe is full holds up nobody, and ends when the pipe closes`, async () => {
    const channel = new Channel({ bind: "127.0.0.1:0", discovery: seeds([]) });
    await channel.connect("chat");
    const joined = deferred();
    channel.watch("view", () => joined.resolve());
    const args = ["listen", "--seeds", channel.self.address];
    const child = spawnFile(runtime, new URL("programs/muster.ts", import.meta.url), args, {
      flags: { deno: ["--allow-env"] },
    });
    let log = "";
    child.stderr.setEncoding("utf8").on("data", (text) => log += text);
    const closed = once(child, "close");
    try {
      await Promise.race([joined.promise, closed.then(() => Promise.reject(new Error(log)))]);
      const to = channel.view.members[1];
      for (let i = 0; i < 12; i++) {
        assertEquals((await channel.send("big", "x".repeat(1_000_000), { to, ack: "handled" }))[0].status, "ok");
      }
      child.stdout.destroy();
      assertEquals([(await closed)[0], channel.stats().suspicions], [0, 0], log);
      assertMatch(log, /Skipped \d messages/);
    } finally {
      child.kill("SIGKILL");
      await channel.close();
    }
  });
}
