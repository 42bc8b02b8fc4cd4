// Installs the dependencies, Deno and Bun among them, unless they are there already. It needs only Node and npm, so
// any script can start with `node scripts/setup.mjs && ...` and work in a fresh clone.
import { spawnSync } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";
import process from "node:process";
import { fileURLToPath } from "node:url";

const root = new URL("../", import.meta.url);
const readJson = (path) => JSON.parse(readFileSync(new URL(path, root), "utf8"));

function isInstalled(name, locked) {
  const manifest = `node_modules/${name}/package.json`;
  return existsSync(new URL(manifest, root)) && readJson(manifest).version === locked[`node_modules/${name}`]?.version;
}

function npm(...args) {
  const options = { cwd: fileURLToPath(root), stdio: ["ignore", 2, 2], shell: process.platform === "win32" };
  if (spawnSync("npm", args, options).status === 0) return;
  console.error(`"npm ${args.join(" ")}" failed: see its output above`);
  process.exit(1);
}

const { allowScripts, dependencies, devDependencies } = readJson("package.json");
const { packages } = readJson("package-lock.json");

if (!Object.keys({ ...dependencies, ...devDependencies }).every((name) => isInstalled(name, packages))) {
  console.error("Installing dependencies");
  // With scripts, this would also build the package, which nothing in the checkout needs.
  npm("ci", "--include=dev", "--ignore-scripts", "--no-audit", "--no-fund");
}
// The `deno` package's script puts the binary in place. While it is missing, the scripts have yet to run.
if (!["deno", "deno.exe"].some((name) => existsSync(new URL(`node_modules/deno/${name}`, root)))) {
  npm("rebuild", ...Object.keys(allowScripts));
}
