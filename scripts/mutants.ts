/**
 * `npm run mutants -- [words]...`
 *
 * Applies each mutant of tests/mutants to a copy of the tree, and runs the test file that must catch it, under Bun. With
 * arguments, it takes only the mutants whose name or file contains one of them.
 */
import { spawnSync } from "node:child_process";
import { cpSync, mkdtempSync, readdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, relative } from "node:path";
import process from "node:process";
import { transformSync } from "esbuild";
import { type Mutant, MUTANTS, mutate } from "../tests/mutants/mutants.ts";
import { releaseRoot } from "../tests/support/release.ts";
import { executable, QUIET_ENV, ROOT } from "../tests/support/runtimes.ts";

const TEST_TIMEOUT_MS = 120_000;
const FILE_TIMEOUT_MS = 10 * 60_000;
const NOT_COPIED = [".git", "node_modules", "dist", "tmp"];

function copyTree(to: string): void {
  const entries = [...readdirSync(ROOT).filter((name) => !NOT_COPIED.includes(name)), relative(ROOT, releaseRoot())];
  for (const entry of entries) cpSync(join(ROOT, entry), join(to, entry), { recursive: true });
  symlinkSync(join(ROOT, "node_modules"), join(to, "node_modules"), "junction");
}

/** The name of the first test that fails, if any does. A run that ends in any other way proves nothing, and throws. */
function firstFailure(tree: string, file: string): string | undefined {
  const { status, stderr, error } = spawnSync(
    executable("bun"),
    ["test", "--bail", `--timeout=${TEST_TIMEOUT_MS}`, `./${file}`],
    {
      cwd: tree,
      env: { ...process.env, ...QUIET_ENV },
      encoding: "utf8",
      timeout: FILE_TIMEOUT_MS,
      maxBuffer: 1 << 28,
    },
  );
  if (status === 0) return undefined;
  const name = /^\(fail\) (.*?)(?: \[[\d.]+m?s\])?$/m.exec(stderr ?? "")?.[1];
  if (name === undefined || name === file) throw new Error(`${file} did not run: ${error ?? stderr.slice(-2000)}`);
  return name;
}

/** The name of the test that catches the mutant. */
function catcherOf(tree: string, mutant: Mutant, sound: Set<string>): string {
  const path = join(tree, mutant.file);
  const original = readFileSync(path, "utf8");
  const mutated = mutate(original, mutant);
  transformSync(mutated, { loader: "ts" });
  const failure = sound.has(mutant.test) ? undefined : firstFailure(tree, mutant.test);
  if (failure) throw new Error(`"${failure}" fails without the mutant`);
  sound.add(mutant.test);
  writeFileSync(path, mutated);
  try {
    const catcher = firstFailure(tree, mutant.test);
    if (!catcher) throw new Error(`It survives ${mutant.test}`);
    return catcher;
  } finally {
    writeFileSync(path, original);
  }
}

const words = process.argv.slice(2);
const chosen = MUTANTS.filter(({ name, file }) =>
  words.length === 0 || words.some((word) => name.includes(word) || file.includes(word))
);
if (chosen.length === 0) {
  console.error(`No mutant's name or file contains "${words.join(`" or "`)}"\nUsage: npm run mutants -- [words]...`);
  process.exit(2);
}

const tree = mkdtempSync(join(tmpdir(), "muster-mutants-"));
const sound = new Set<string>();
let caught = 0;
try {
  copyTree(tree);
  for (const mutant of chosen) {
    try {
      console.log(`caught  ${mutant.name}\n        by "${catcherOf(tree, mutant, sound)}"`);
      caught++;
    } catch (error) {
      console.log(`FAILED  ${mutant.name}\n        ${(error as Error).message}`);
    }
  }
} finally {
  rmSync(tree, { recursive: true });
}
console.log(`${caught} of ${chosen.length} mutants caught`);
process.exitCode = caught === chosen.length ? 0 : 1;
