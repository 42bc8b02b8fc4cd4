import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { ROOT } from "../support/runtimes.ts";

const docs = readdirSync(join(ROOT, "docs")).filter((name) => name.endsWith(".md")).map((name) => `docs/${name}`);

/** The text of each page, by its path in the checkout. */
export const PAGES = new Map(
  ["README.md", "CONTRIBUTING.md", ...docs].map((page) => [page, readFileSync(join(ROOT, page), "utf8")]),
);

export const CODE_BLOCKS = [...PAGES].flatMap(([page, text]) =>
  [...text.matchAll(/^```ts\n(.*?)^```$/gms)].map(([, code], index) => ({ name: `${page}.${index + 1}.ts`, code }))
);
