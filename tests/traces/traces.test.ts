import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { readFileSync } from "node:fs";
import { fileOf, record, TRACE_NAMES } from "./stories.ts";
import { Trace } from "./trace.ts";

for (const name of TRACE_NAMES) {
  test(`the wire and the events are as tests/traces/${name}.txt tells them`, async () => {
    const now = (await record(name)).split("\n");
    const kept = readFileSync(fileOf(name), "utf8").split(/\r?\n/);
    const at = [...now, ""].findIndex((line, i) => i < Math.max(now.length, kept.length) && line !== kept[i]);
    assert(
      at === -1,
      `tests/traces/${name}.txt differs from line ${at + 1} on.\n  kept: ${kept[at]}\n  now:  ${now[at]}\n` +
        `If you meant to change what members send or see, run "npm run traces", read the diff and commit it.`,
    );
  });
}

test("a trace's digest shows a change that its lines leave out", async () => {
  const [one, other] = await Promise.all(["x", "y"].map(async (zone) => {
    const trace = new Trace();
    for (const name of "ab") await trace.sim.run(trace.member(name, { meta: { zone } }).connect("demo"));
    return String(trace).split("\n");
  }));
  assertEquals(one.filter((line, i) => line !== other[i]).map((line) => line.split(" ")[0]), ["SHA-256"]);
});
