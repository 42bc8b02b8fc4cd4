import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { ROOT } from "../support/runtimes.ts";

const docs = readdirSync(join(ROOT, "docs")).filter((name) => name.endsWith(".md")).map((name) => `docs/${name}`);

/** The text of each page, by its path in the checkout. */
export const PAGES = new Map(
  ["README.md", "CONTRIBUTING.md", ...docs].map((page) => [page, readFileSync(join(ROOT, page), "utf8")]),
);

/** The doc comments of the most used methods, as Markdown. */
const DOC_COMMENTS = ["channel", "scope"].map((name) => {
  const path = `src/channel/${name}.ts`;
  return [path, readFileSync(join(ROOT, path), "utf8").replace(/^ +\* ?/gm, "")];
});

export const CODE_BLOCKS = [...PAGES, ...DOC_COMMENTS].flatMap(([page, text]) =>
  [...text.matchAll(/^```ts\n(.*?)^```$/gms)].map(([, code], index) => ({ name: `${page}.${index + 1}.ts`, code }))
);

/** The `diff` blocks, as their files stand after the change. */
export const CHANGED_FILES = [...PAGES].flatMap(([page, text]) =>
  [...text.matchAll(/^```diff\n(.*?)^```$/gms)].map(([, diff], index) => ({
    name: `${page}.changed.${index + 1}.ts`,
    code: diff.replace(/^-.*\n/gm, "").replace(/^[ +]/gm, ""),
  }))
);

/** The module from which those files take their channel. It is both JavaScript and TypeScript. */
export const CLUSTER_MODULE = CODE_BLOCKS.find(({ code }) => code.startsWith("// cluster.js\n"))!.code;
