import { test } from "node:test";
import { assertEquals, assertThrows } from "@std/assert";
import { checkVersion, OLDEST } from "../../adapters/versions.ts";
import { MusterError } from "../../mod.ts";

test("a runtime that is too old is refused with both versions, which compare as numbers", () => {
  for (const [runtime, old] of [["Deno", "2.7.9"], ["Deno", "1.46.3"], ["Bun", "1.2.3"], ["Node", "18.20.5"]]) {
    const said = `needs ${runtime} ${OLDEST[runtime]} or later, and this is ${runtime} ${old}`;
    assertEquals(assertThrows(() => checkVersion(runtime, old), MusterError, said).code, "unsupported");
  }
  for (const version of [OLDEST.Deno, `${OLDEST.Deno}+1a2b3c`, "2.10.0", "10.0.0-rc.1", "unknown", undefined]) {
    checkVersion("Deno", version);
  }
});
