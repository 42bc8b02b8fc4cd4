/**
 * Installs a tarball of the package, and runs real members from it on the oldest Deno, Bun and Node that it supports.
 * Deno and Bun come from their makers' npm packages. Node is the one that `OLDEST_NODE` names, or else conda-forge's.
 */
import { execFile, spawnSync } from "node:child_process";
import { copyFileSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import process from "node:process";
import { promisify } from "node:util";
import { OLDEST } from "../adapters/versions.ts";
import { isolated, skipWithoutIsolation } from "../tests/support/isolation.ts";
import { QUIET_ENV, ROOT } from "../tests/support/runtimes.ts";

const [tarball] = process.argv.slice(2);
if (!tarball) throw new Error("Give the tarball that `npm pack` makes");
const folder = mkdtempSync(join(tmpdir(), "muster-oldest-"));
const isArm = process.arch === "arm64";
const DENO = `@deno/linux-${process.arch}-glibc`;
const BUN = `@oven/bun-linux-${isArm ? "aarch64" : "x64-baseline"}`;

async function run(...[program, ...args]: string[]): Promise<string> {
  const { npm_config_local_prefix: _, ...inherited } = process.env;
  const env = { ...inherited, ...QUIET_ENV, DENO_DIR: join(folder, "deno") };
  return (await promisify(execFile)(program, args, { cwd: folder, env, timeout: 120_000 })).stdout;
}

async function installNode(): Promise<string | undefined> {
  if (process.env.OLDEST_NODE) return process.env.OLDEST_NODE;
  if (spawnSync("micromamba", ["--version"]).status !== 0) return undefined;
  await run("micromamba", "create", "-qy", "-p", join(folder, "node"), "-c", "conda-forge", `nodejs=${OLDEST.Node}`);
  return join(folder, "node/bin/node");
}

async function smoke(runtime: keyof typeof OLDEST, program: string | undefined, ...flags: string[]): Promise<void> {
  const label = `${runtime} ${OLDEST[runtime]}`;
  if (!program) return console.log(`${label}: skipped, since it needs micromamba or OLDEST_NODE`);
  const version = /\d+\.\d+\.\d+/.exec(await run(program, "--version"))?.[0];
  if (version !== OLDEST[runtime]) throw new Error(`${program} is ${version}, and not ${label}`);
  const said = await run(...isolated(), program, ...flags, "smoke.mjs");
  if (!said.endsWith("chirp\n")) throw new Error(`${label} stopped early:\n${said}`);
  console.log(`${label}: ${said.match(/^\w+$/gm)!.join(", ")}`);
}

async function main(): Promise<void> {
  const skip = skipWithoutIsolation();
  if (skip) return console.log(`Skipped: this ${skip}`);
  writeFileSync(join(folder, "package.json"), JSON.stringify({ type: "module", private: true }));
  copyFileSync(join(ROOT, "tests/system/programs/smoke.mjs"), join(folder, "smoke.mjs"));
  const packages = [resolve(tarball), `${DENO}@${OLDEST.Deno}`, `${BUN}@${OLDEST.Bun}`];
  const [node] = await Promise.all([
    installNode(),
    run("npm", "install", "--prefer-offline", "--ignore-scripts", "--no-audit", "--no-fund", ...packages),
  ]);
  const outcomes = await Promise.allSettled([
    smoke("Deno", join(folder, "node_modules", DENO, "deno"), "run", "-A"),
    smoke("Bun", join(folder, "node_modules", BUN, "bin/bun")),
    smoke("Node", node),
  ]);
  const failures = outcomes.flatMap((outcome) => outcome.status === "rejected" ? [outcome.reason] : []);
  if (failures.length > 0) {
    throw new AggregateError(failures, "Members do not work on every one of the oldest runtimes");
  }
}

await main().finally(() => rmSync(folder, { recursive: true }));
