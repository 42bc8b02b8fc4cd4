/**
 * `npm test -- [--runtime deno|bun|node]... [paths]`
 *
 * Runs every test file on each runtime, and those of tests/system once, under Node, one file at a time. The totals
 * come from each runner's JUnit report.
 */
import { spawn } from "node:child_process";
import { existsSync, mkdtempSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join, relative, resolve, sep } from "node:path";
import process from "node:process";
import { pathToFileURL } from "node:url";
import { parseArgs } from "node:util";
import { executable, QUIET_ENV, ROOT, type Runtime, RUNTIMES } from "../tests/support/runtimes.ts";

const TEST_TIMEOUT_MS = 120_000;
const RUN_TIMEOUT_MS = 20 * 60_000;

interface Run {
  readonly title: string;
  readonly runtime: Runtime;
  readonly files: readonly string[];
  readonly serial?: boolean;
}

interface Tally {
  passed: number;
  failed: number;
  skipped: number;
}

function usage(problem: string): never {
  console.error(`${problem}\nUsage: npm test -- [--runtime ${RUNTIMES.join("|")}]... [paths]`);
  process.exit(2);
}

function findTests(path: string): string[] {
  if (!existsSync(path)) usage(`There is no ${path}`);
  if (!statSync(path).isDirectory()) return path.endsWith(".test.ts") ? [`.${sep}${relative(ROOT, path)}`] : [];
  return readdirSync(path).sort().flatMap((name) => findTests(join(path, name)));
}

function plan(): Run[] {
  let parsed;
  try {
    parsed = parseArgs({ options: { runtime: { type: "string", multiple: true } }, allowPositionals: true });
  } catch (error) {
    usage((error as Error).message);
  }
  const chosen: readonly string[] = parsed.values.runtime ?? RUNTIMES;
  for (const name of chosen) if (!RUNTIMES.includes(name as Runtime)) usage(`There is no runtime "${name}"`);

  const from = process.env.INIT_CWD ?? process.cwd();
  const paths = parsed.positionals.length > 0 ? parsed.positionals : [join(ROOT, "tests")];
  const files = [...new Set(paths.flatMap((path) => findTests(resolve(from, path))))];
  const isSystem = (file: string) => file.startsWith(`.${sep}${join("tests", "system")}${sep}`);
  const runs: Run[] = [
    ...RUNTIMES.map((runtime) => ({ title: runtime, runtime, files: files.filter((file) => !isSystem(file)) })),
    { title: "system", runtime: "node", files: files.filter(isSystem), serial: true },
  ];
  return runs.filter((run) => chosen.includes(run.runtime) && run.files.length > 0);
}

function flags({ runtime, serial }: Run, report: string): string[] {
  switch (runtime) {
    case "deno":
      return ["test", "-A", "--no-check", "--import-map=tests/support/import_map.json", `--junit-path=${report}`];
    case "bun":
      return ["test", `--timeout=${TEST_TIMEOUT_MS}`, "--reporter=junit", `--reporter-outfile=${report}`];
    case "node":
      return [
        "--import=tsx",
        "--test",
        `--test-concurrency=${serial ? 1 : 2}`,
        "--test-reporter=spec",
        "--test-reporter-destination=stdout",
        "--test-reporter=junit",
        `--test-reporter-destination=${report}`,
      ];
  }
}

/** Node starts a process for each file, and loading the source costs it a second. One file then stands for a folder. */
function entries({ runtime, serial, files }: Run): readonly string[] {
  if (runtime !== "node" || serial) return files;
  return [...new Set(files.map(dirname))].map((folder) => {
    const entry = join(reports, `${relative(".", folder).replaceAll(sep, "-")}.mjs`);
    const urls = files.filter((file) => dirname(file) === folder).map((file) => pathToFileURL(join(ROOT, file)));
    writeFileSync(entry, urls.map((url) => `import ${JSON.stringify(url)};\n`).join(""));
    return entry;
  });
}

function count(junit: string): Tally {
  const tally = { passed: 0, failed: 0, skipped: 0 };
  for (const [, body = ""] of junit.matchAll(/<testcase\b(?:"[^"]*"|[^">])*?(?:\/>|>([^]*?)<\/testcase>)/g)) {
    tally[/<(failure|error)\b/.test(body) ? "failed" : /<skipped\b/.test(body) ? "skipped" : "passed"]++;
  }
  return tally;
}

async function execute(run: Run, report: string): Promise<Tally> {
  console.log(`\n=== ${run.title}: ${run.files.length} files ===`);
  const child = spawn(executable(run.runtime), [...flags(run, report), ...entries(run)], {
    cwd: ROOT,
    env: {
      ...process.env,
      DENO_NO_UPDATE_CHECK: QUIET_ENV.DENO_NO_UPDATE_CHECK,
      ...process.stdout.isTTY ? {} : QUIET_ENV,
    },
    stdio: ["ignore", "inherit", "inherit"],
    timeout: RUN_TIMEOUT_MS,
  });
  const ending = await new Promise((done) =>
    child.on("error", done).on("exit", (code, signal) => done(code ?? signal))
  );
  const tally = count(existsSync(report) ? readFileSync(report, "utf8") : "");
  // A crash, a hang or a file that does not load may leave no failure in the report.
  if (tally.failed === 0 && (ending !== 0 || tally.passed + tally.skipped === 0)) {
    console.log(`The ${run.title} run ended with ${ending} after ${tally.passed} tests, which counts as one failure`);
    tally.failed = 1;
  }
  return tally;
}

const runs = plan();
if (runs.length === 0) usage("No test file matches (those of tests/system run under Node only)");

const reports = mkdtempSync(join(tmpdir(), "muster-test-"));
const total = { passed: 0, failed: 0, skipped: 0 };
const summary: string[] = [];
for (const run of runs) {
  const startedMs = performance.now();
  const { passed, failed, skipped } = await execute(run, join(reports, `${run.title}.xml`));
  const seconds = ((performance.now() - startedMs) / 1000).toFixed(1);
  summary.push(`${run.title.padEnd(7)} pass ${passed}, fail ${failed}, skip ${skipped} (${seconds} s)`);
  total.passed += passed;
  total.failed += failed;
  total.skipped += skipped;
}
rmSync(reports, { recursive: true });

console.log(`\n${summary.join("\n")}`);
console.log(`${total.passed} passed, ${total.failed} failed${total.skipped > 0 ? `, ${total.skipped} skipped` : ""}`);
process.exitCode = total.failed > 0 ? 1 : 0;
