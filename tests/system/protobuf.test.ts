import { test } from "node:test";
import { assertEquals } from "@std/assert";
import { runFile } from "../support/runtimes.ts";

test("the protobuf example runs to its end", async () => {
  const { code, stdout, stderr } = await runFile("bun", new URL("../../examples/protobuf/main.ts", import.meta.url));
  assertEquals([code, stdout], [0, `{"sensor":"attic","celsius":21.5}\n`], stderr);
});
