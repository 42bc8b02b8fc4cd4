/** The examples that run to their end by themselves. */
import { test } from "node:test";
import { assertEquals, assertMatch, assertStringIncludes } from "@std/assert";
import { runFile } from "../support/runtimes.ts";

test("the demo ends by itself, with its survivors in agreement, the map kept and a new leader", async () => {
  const { code, stdout, stderr } = await runFile("node", new URL("../../examples/demo/main.ts", import.meta.url));
  assertEquals(code, 0, stdout + stderr);
  assertStringIncludes(stdout, "The survivors agree");
  assertMatch(stdout, /the map \{"term \d+":"deno","term \d+":"bun"\} and the leader bun/);
});

test("the protobuf example runs to its end", async () => {
  const { code, stdout, stderr } = await runFile("bun", new URL("../../examples/protobuf/main.ts", import.meta.url));
  assertEquals([code, stdout], [0, `{"sensor":"attic","celsius":21.5}\n`], stderr);
});
