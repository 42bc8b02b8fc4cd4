import { readFileSync } from "node:fs";
import { defineConfig } from "tsdown";

const { exports } = JSON.parse(readFileSync("deno.json", "utf8")) as { exports: Record<string, string> };

/** Builds each export of deno.json: `.` as dist/mod.js, and `./name` as dist/name.js. */
export default defineConfig({
  entry: Object.fromEntries(Object.entries(exports).map(([subpath, file]) => [subpath.slice(2) || "mod", file])),
  platform: "neutral",
  target: "node20",
  deps: { neverBundle: [/^node:/] },
  dts: true,
});
