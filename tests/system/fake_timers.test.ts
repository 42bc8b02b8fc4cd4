import { test } from "node:test";
import { assertEquals } from "@std/assert";
import { runFile, RUNTIMES } from "../support/runtimes.ts";

const PROGRAM = new URL("programs/fake_timers.ts", import.meta.url);

for (const runtime of RUNTIMES) {
  test(`under ${runtime}, channels work whether fake timers come before or after the import`, async () => {
    for (const when of ["before", "after"]) {
      const { code, stdout, stderr } = await runFile(runtime, PROGRAM, [when], { flags: { deno: ["--allow-env"] } });
      assertEquals([code, stdout], [0, "1970-01-01T00:00:00.000Z\ndone\n"], `${when}: ${stderr}`);
    }
  });
}
