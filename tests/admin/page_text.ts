/**
 * Turns the status page's sources into a module of plain strings. No way of importing a file as text works on Node 20,
 * JSR and every bundler, and reading one at run time would fail in a bundle.
 */
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { buildSync } from "esbuild";
import { ROOT } from "../support/runtimes.ts";

const SOURCES = join(ROOT, "src", "admin", "browser");
export const PAGE_TEXT = join(ROOT, "src", "admin", "page_text.ts");

function bundle(file: string): string {
  const options = { bundle: true, minify: true, format: "esm", target: "es2022", write: false } as const;
  return buildSync({ ...options, entryPoints: [join(SOURCES, file)] }).outputFiles[0].text;
}

export function buildPageText(): string {
  const body = readFileSync(join(SOURCES, "body.html"), "utf8").replace(/\s*\n\s*/g, "\n");
  const texts = { BODY: body, STYLE: bundle("style.css"), SCRIPT: bundle("main.ts") };
  return [
    "// deno-fmt-ignore-file",
    "/** Written by `npm run page` from the files in browser/. Change those, never this one. */",
    ...Object.entries(texts).map(([name, text]) => `export const ${name}: string = ${JSON.stringify(text)};`),
    "",
  ].join("\n");
}
