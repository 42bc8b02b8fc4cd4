import { readFileSync } from "node:fs";
import { defineConfig } from "tsdown";

const { exports } = JSON.parse(readFileSync("deno.json", "utf8")) as { exports: Record<string, string> };

/** Builds each export of deno.json: `.` as dist/mod.js, and `./name` as dist/name.js. */
export default defineConfig({
  entry: Object.fromEntries(Object.entries(exports).map(([subpath, file]) => [subpath.slice(2) || "mod", file])),
  platform: "neutral",
  target: "node20",
  deps: { neverBundle: [/^node:/] },
  // A chunk of its own for the edge's client and all that it imports, so that a page's bundle can leave out zod.
  outputOptions: { codeSplitting: { groups: [{ name: "client", test: /src.edge.client.\w+\.ts$/ }] } },
  dts: true,
});
