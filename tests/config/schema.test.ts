/** The published JSON Schema and the manual's tables, against what the code takes. */
import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { z } from "zod";
import { documentedKeys, jsonSchema, SCHEMA_FILE } from "../../scripts/config_schema.ts";
import { Channel } from "../../mod.ts";
import { optionsSchema } from "../../src/channel/settings.ts";
import { parseJson } from "../../src/config/json.ts";
import { resolveConfig } from "../../src/config/resolve.ts";
import { fixedPaths } from "../../src/config/schema.ts";
import { readDuration, readSize } from "../../src/config/values.ts";
import { ROOT } from "../support/runtimes.ts";

const published = JSON.parse(readFileSync(SCHEMA_FILE, "utf8"));
const fits = (value: unknown) => z.fromJSONSchema(published).safeParse(value).success;

test("the published schema is current: `npm run schema` renews it", () => {
  assertEquals(published, jsonSchema());
});

test("the manual has a row for every option and setting", () => {
  const documented = [...documentedKeys().keys()];
  const settings = fixedPaths().map((path) => path.join("."))
    .filter((key) => !key.endsWith("File") && !/^bridge\.\w+\./.test(key));
  const hasRow = (key: string) => documented.some((row) => `${row}.`.startsWith(`${key}.`));
  assertEquals([...Object.keys(optionsSchema.shape), ...settings].filter((key) => !hasRow(key)), []);
});

test("the manual's fixed defaults are the channel's", () => {
  const { timeouts, limits } = new Channel().describe();
  const actual = [...Object.entries(timeouts), ...Object.entries(limits)];
  const rows = documentedKeys();
  const stated = actual.map(([key, value]) => {
    const preset = (rows.get(`timeouts.${key}`) ?? rows.get(`limits.${key}`))!.default;
    const [figure] = /^[\d,]+( \w+)?/.exec(preset) ?? [String(value)];
    return [key, (key in timeouts ? readDuration : readSize)(figure.replaceAll(",", ""))];
  });
  assertEquals(stated, actual);
});

test("the manual's sample files load, and fit the schema", () => {
  const pages = ["configuration", "cli"].map((page) => readFileSync(join(ROOT, `docs/${page}.md`), "utf8"));
  const samples = [...pages.join("").matchAll(/^```jsonc\n(.*?)^```$/gms)].map(([, text]) => text);
  assert(samples.length >= 2);
  for (const text of samples) {
    const read = (path: string) => new TextEncoder().encode(path === "sample" ? text : "s".repeat(32));
    resolveConfig({ file: "sample", env: {}, disk: { read, resolve: (_, path) => path } });
    assert(fits(parseJson(text, "sample").value), text);
  }
});

test("the schema refuses a wrong key or value", () => {
  for (const wrong of [{ qorum: 2 }, { quorum: -1 }, { transport: "sctp" }, { timeouts: { call: "soon" } }]) {
    assert(!fits(wrong), JSON.stringify(wrong));
  }
});
