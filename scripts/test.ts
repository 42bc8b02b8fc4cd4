/**
 * `npm test -- [--runtime deno|bun|node]... [paths]`
 *
 * Runs every test file on each runtime, and those of tests/system once, under Node. The system tests that watch real
 * processes spend much of their time waiting, and have deadlines. So they run one at a time, while all the other jobs
 * fill the cores at a lower priority. The totals come from each runner's JUnit report.
 */
import { spawn } from "node:child_process";
import {
  closeSync,
  existsSync,
  mkdtempSync,
  openSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  writeFileSync,
} from "node:fs";
import { availableParallelism, tmpdir } from "node:os";
import { dirname, join, relative, resolve, sep } from "node:path";
import process from "node:process";
import { pathToFileURL } from "node:url";
import { parseArgs } from "node:util";
import { findProgram } from "../tests/support/programs.ts";
import { executable, QUIET_ENV, ROOT, type Runtime, RUNTIMES } from "../tests/support/runtimes.ts";
import { SHARE_VARIABLE } from "../tests/support/seeds.ts";

const TEST_TIMEOUT_MS = 120_000;
const JOB_TIMEOUT_MS = 20 * 60_000;
const SLOWEST_SHOWN = 10;
const LINES_SHOWN_AGAIN = 60;
const SYSTEM = "tests/system/";
/** The system tests that mostly build or compile, the longest first. */
const COMPILING = ["package", "types", "api"].map((name) => `${SYSTEM}${name}.test.ts`);
/** Enough to give way to the real processes, and little enough that tests on real sockets are not starved. */
const LOWER_PRIORITY = findProgram("nice") ? ["nice", "-n", "5"] : [];

/** One process of a test runner. */
interface Job {
  /** The row of the summary that it counts in. */
  readonly group: Runtime | "system";
  /** The file or folder that it stands for. */
  readonly name: string;
  readonly files: readonly string[];
  readonly env?: Readonly<Record<string, string>>;
}

interface Outcome {
  readonly job: Job;
  readonly tally: Record<"passed" | "failed" | "skipped", number>;
  readonly seconds: number;
  readonly secondsByFile: ReadonlyMap<string, number>;
  /** The end of its output, where each runner lists what failed. */
  readonly lastLines: string;
}

function usage(problem: string): never {
  console.error(`${problem}\nUsage: npm test -- [--runtime ${RUNTIMES.join("|")}]... [paths]`);
  process.exit(2);
}

function findTests(path: string): string[] {
  if (!existsSync(path)) usage(`There is no ${path}`);
  if (statSync(path).isDirectory()) return readdirSync(path).sort().flatMap((name) => findTests(join(path, name)));
  return path.endsWith(".test.ts") ? [relative(ROOT, path).replaceAll(sep, "/")] : [];
}

function readArguments(): { runtimes: Runtime[]; files: string[] } {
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
  return {
    runtimes: RUNTIMES.filter((runtime) => chosen.includes(runtime)),
    files: [...new Set(paths.flatMap((path) => findTests(resolve(from, path))))],
  };
}

/** The long jobs come first among those that may overlap, so that no core is left with one at the end. */
function plan(runtimes: readonly Runtime[], files: readonly string[]): { timed: Job[]; overlapping: Job[] } {
  const system = runtimes.includes("node") ? files.filter((file) => file.startsWith(SYSTEM)) : [];
  const portable = files.filter((file) => !file.startsWith(SYSTEM));
  const alone = (file: string): Job => ({ group: "system", name: file, files: [file] });
  const onRuntimes = runtimes.flatMap((group, index): Job[] => {
    const env = { [SHARE_VARIABLE]: `${index + 1}/${runtimes.length}` };
    if (group !== "node") return portable.length > 0 ? [{ group, name: "tests", files: portable, env }] : [];
    // Node starts a process for each file, and loading the source costs it a second. One file then stands for a folder.
    return [...new Set(portable.map(dirname))].map((folder) => {
      return { group, name: `${folder}/*`, files: portable.filter((file) => dirname(file) === folder), env };
    });
  });
  return {
    timed: system.filter((file) => !COMPILING.includes(file)).map(alone),
    overlapping: [...COMPILING.filter((file) => system.includes(file)).map(alone), ...onRuntimes],
  };
}

function commandOf({ group, files }: Job, folder: string, report: string): string[] {
  const paths = files.map((file) => `./${file}`);
  if (group === "deno") {
    const flags = ["-A", "--no-check", "--import-map=tests/support/import_map.json", `--junit-path=${report}`];
    return [executable(group), "test", ...flags, ...paths];
  }
  if (group === "bun") {
    const flags = [`--timeout=${TEST_TIMEOUT_MS}`, "--reporter=junit", `--reporter-outfile=${report}`];
    return [executable(group), "test", ...flags, ...paths];
  }
  const entry = join(folder, "entry.mjs");
  writeFileSync(entry, files.map((file) => `import ${JSON.stringify(pathToFileURL(join(ROOT, file)))};\n`).join(""));
  return [
    executable("node"),
    "--import=tsx",
    "--test",
    "--test-reporter=spec",
    "--test-reporter-destination=stdout",
    "--test-reporter=junit",
    `--test-reporter-destination=${report}`,
    files.length > 1 ? entry : paths[0],
  ];
}

/** Deno and Bun name each test's file. Node does not. */
function readReport(junit: string): Pick<Outcome, "tally" | "secondsByFile"> {
  const tally = { passed: 0, failed: 0, skipped: 0 };
  const secondsByFile = new Map<string, number>();
  for (const suite of junit.split(/(?=<testsuite\s)/)) {
    const file = /^<testsuite name="(?:\.\/)?([^"]+\.test\.ts)"/.exec(suite)?.[1];
    for (const [, head, body = ""] of suite.matchAll(/<testcase\b((?:"[^"]*"|[^">])*?)(?:\/>|>([^]*?)<\/testcase>)/g)) {
      tally[/<(failure|error)\b/.test(body) ? "failed" : /<skipped\b/.test(body) ? "skipped" : "passed"]++;
      if (file) secondsByFile.set(file, (secondsByFile.get(file) ?? 0) + Number(/ time="(.*?)"/.exec(head)?.[1] ?? 0));
    }
  }
  return { tally, secondsByFile };
}

/** Prints the job's output in one piece at its end, unless it is the only job. */
async function execute(job: Job, prefix: readonly string[], isOnlyJob: boolean): Promise<Outcome> {
  const folder = mkdtempSync(join(tmpdir(), "muster-test-"));
  const [report, log] = [join(folder, "report.xml"), join(folder, "output.txt")];
  const output = isOnlyJob ? "inherit" : openSync(log, "w");
  const [program, ...args] = [...prefix, ...commandOf(job, folder, report)];
  const { DENO_NO_UPDATE_CHECK } = QUIET_ENV;
  const env = { ...process.env, ...job.env, ...process.stdout.isTTY ? { DENO_NO_UPDATE_CHECK } : QUIET_ENV };
  const startedMs = performance.now();
  const child = spawn(program, args, { cwd: ROOT, env, stdio: ["ignore", output, output], timeout: JOB_TIMEOUT_MS });
  const ending = await new Promise((done) =>
    child.on("error", done).on("exit", (code, signal) => done(code ?? signal))
  );
  const seconds = (performance.now() - startedMs) / 1000;
  const printed = output === "inherit" ? "" : readFileSync(log, "utf8").trimEnd();
  if (output !== "inherit") {
    closeSync(output);
    console.log(`\n=== ${job.group}: ${job.name} ===\n${printed}`);
  }
  const { tally, secondsByFile } = readReport(existsSync(report) ? readFileSync(report, "utf8") : "");
  rmSync(folder, { recursive: true });
  // A crash, a hang or a file that does not load may leave no failure in the report.
  if (tally.failed === 0 && (ending !== 0 || tally.passed + tally.skipped === 0)) {
    console.log(`The run ended with ${ending} after ${tally.passed} tests, which counts as one failure`);
    tally.failed = 1;
  }
  return {
    job,
    tally,
    seconds,
    lastLines: printed.split("\n").slice(-LINES_SHOWN_AGAIN).join("\n"),
    secondsByFile: secondsByFile.size > 0 ? secondsByFile : new Map([[job.name, seconds]]),
  };
}

function summarize(outcomes: readonly Outcome[], seconds: number): void {
  const times = outcomes.flatMap(({ job, secondsByFile }) =>
    [...secondsByFile].map(([file, seconds]) => ({ group: job.group, file, seconds }))
  );
  // A log that is cut short keeps its end.
  for (const { job, tally, lastLines } of outcomes) {
    if (tally.failed > 0 && lastLines) {
      console.log(`\n=== The end of ${job.group}: ${job.name}, again ===\n${lastLines}`);
    }
  }
  console.log("\nThe slowest:");
  for (const { group, file, seconds } of times.sort((a, b) => b.seconds - a.seconds).slice(0, SLOWEST_SHOWN)) {
    console.log(`${seconds.toFixed(1).padStart(7)} s  ${group.padEnd(7)} ${file}`);
  }
  console.log();
  const sum = (some: readonly Outcome[], key: keyof Outcome["tally"]) =>
    some.reduce((n, { tally }) => n + tally[key], 0);
  for (const group of [...RUNTIMES, "system"]) {
    const own = outcomes.filter(({ job }) => job.group === group);
    const counts = `pass ${sum(own, "passed")}, fail ${sum(own, "failed")}, skip ${sum(own, "skipped")}`;
    const ownSeconds = own.reduce((total, outcome) => total + outcome.seconds, 0);
    if (own.length > 0) console.log(`${group.padEnd(7)} ${counts} (${ownSeconds.toFixed(1)} s)`);
  }
  console.log(`Together they took ${seconds.toFixed(1)} s`);
  for (const { job, tally } of outcomes) if (tally.failed > 0) console.log(`Failed: ${job.group}: ${job.name}`);
  const skipped = sum(outcomes, "skipped");
  console.log(
    `${sum(outcomes, "passed")} passed, ${sum(outcomes, "failed")} failed${skipped > 0 ? `, ${skipped} skipped` : ""}`,
  );
}

const { runtimes, files } = readArguments();
const { timed, overlapping } = plan(runtimes, files);
const jobCount = timed.length + overlapping.length;
if (jobCount === 0) usage("No test file matches (those of tests/system run under Node only)");

const outcomes: Outcome[] = [];
const startedMs = performance.now();
const priority = timed.length > 0 ? LOWER_PRIORITY : [];
async function drain(jobs: Job[], prefix: readonly string[]): Promise<void> {
  while (jobs.length > 0) outcomes.push(await execute(jobs.shift()!, prefix, jobCount === 1));
}
await Promise.all([
  drain(timed, []),
  ...Array.from({ length: availableParallelism() }, () => drain(overlapping, priority)),
]);

summarize(outcomes, (performance.now() - startedMs) / 1000);
process.exitCode = outcomes.some(({ tally }) => tally.failed > 0) ? 1 : 0;
