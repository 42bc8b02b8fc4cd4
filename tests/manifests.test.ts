import { test } from "node:test";
import { assertEquals, assertStringIncludes } from "@std/assert";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { OLDEST } from "../adapters/versions.ts";
import { VERSION } from "../src/base/version.ts";
import { ROOT } from "./support/runtimes.ts";

const read = (name: string) => readFileSync(join(ROOT, name), "utf8");
const [jsr, npm, lock] = ["deno.json", "package.json", "package-lock.json"].map((name) => JSON.parse(read(name)));
const sources = Object.entries<string>(jsr.exports);

test("JSR, npm and the library agree on name, version and licence", () => {
  assertEquals([jsr.name, jsr.license], [npm.name, npm.license]);
  assertEquals([jsr.version, npm.version, lock.version], [VERSION, VERSION, VERSION]);
});

test("npm exports what JSR does: the source for Bun first, and the build for the rest", () => {
  const expected = sources.map((
    [path, file],
  ) => [path, [["bun", file], ["default", `./dist/${path.slice(2) || "mod"}.js`]]]);
  const actual = Object.entries<object>(npm.exports).map(([path, conditions]) => [path, Object.entries(conditions)]);
  assertEquals(Object.fromEntries(actual), Object.fromEntries(expected));
});

test("every export's source exists", () => {
  assertEquals(sources.filter(([, file]) => !existsSync(join(ROOT, file))), []);
});

test("zod is a peer on npm, so that a program has one copy, and JSR asks for the same versions", () => {
  assertEquals([npm.dependencies.zod, jsr.imports.zod], [undefined, `npm:zod@${npm.peerDependencies.zod}`]);
});

test("the root's only source file is mod.ts", () => {
  assertEquals(readdirSync(ROOT).filter((name) => /(?<!\.config)\.ts$/.test(name)), ["mod.ts"]);
});

test("the lock file matches the manifest and names no registry", () => {
  for (const kind of ["dependencies", "peerDependencies", "devDependencies"]) {
    assertEquals(lock.packages[""][kind], npm[kind]);
  }
  assertEquals(Object.keys(lock.packages).filter((name) => "resolved" in lock.packages[name]), []);
});

test("the manifest, the workflow and the manual name the oldest runtimes that the code accepts", () => {
  assertEquals([npm.engines.node, lock.packages[""].engines.node], [`>=${OLDEST.Node}`, `>=${OLDEST.Node}`]);
  assertStringIncludes(read(".github/workflows/ci.yml"), `node-version: ${OLDEST.Node}`);
  for (const page of ["README.md", "docs/adapters.md"]) {
    for (const entry of Object.entries(OLDEST)) assertStringIncludes(read(page).replace(/\s+/g, " "), entry.join(" "));
  }
});
