/** Runs a TypeScript file under Deno, Bun or Node, for tests, benchmarks and demos that need real processes. */
import { type ChildProcessWithoutNullStreams, spawn } from "node:child_process";
import { join } from "node:path";
import process from "node:process";
import { createInterface } from "node:readline";
import { fileURLToPath, pathToFileURL } from "node:url";

export const RUNTIMES = ["deno", "bun", "node"] as const;
export type Runtime = typeof RUNTIMES[number];

/** The runtime that is running this file. */
export const CURRENT_RUNTIME: Runtime = "Deno" in globalThis ? "deno" : "Bun" in globalThis ? "bun" : "node";

/** The checkout. */
export const ROOT: string = fileURLToPath(new URL("../../", import.meta.url));

/** Keeps Deno from asking for updates and every runtime from colouring its output. */
export const QUIET_ENV = { DENO_NO_UPDATE_CHECK: "1", NO_COLOR: "1" } as const;

/** The runtime's own binary. A wrapper such as `npx` or `tsx` would take the signals that are meant for it. */
export function executable(runtime: Runtime): string {
  switch (runtime) {
    case "deno":
      return join(ROOT, "node_modules/deno", process.platform === "win32" ? "deno.exe" : "deno");
    case "bun":
      return join(ROOT, "node_modules/bun/bin/bun.exe");
    case "node":
      return CURRENT_RUNTIME === "node" ? process.execPath : "node";
  }
}

export interface RunOptions {
  /** Options for the runtime itself. Deno has only `--allow-net` unless more is given here. */
  readonly flags?: Partial<Record<Runtime, readonly string[]>>;
  /** A command that replaces itself with the rest, such as `["ip", "netns", "exec", name]`. */
  readonly prefix?: readonly string[];
  readonly env?: Readonly<Record<string, string>>;
  readonly cwd?: string;
}

/** The command line that runs `file`, program first. */
export function command(
  runtime: Runtime,
  file: string | URL,
  args: readonly string[] = [],
  options: RunOptions = {},
): string[] {
  const path = typeof file === "string" ? file : fileURLToPath(file);
  const flags = {
    deno: ["run", "--quiet", "--no-prompt", "--allow-net"],
    bun: ["run"],
    node: path.endsWith(".mjs") ? [] : ["--import", pathToFileURL(join(ROOT, "node_modules/tsx/dist/loader.mjs")).href],
  }[runtime];
  return [...options.prefix ?? [], executable(runtime), ...flags, ...options.flags?.[runtime] ?? [], path, ...args];
}

/** Starts `file` with piped streams. The child's pid is the runtime's, so SIGKILL and SIGSTOP reach it. */
export function spawnFile(
  runtime: Runtime,
  file: string | URL,
  args: readonly string[] = [],
  options: RunOptions = {},
): ChildProcessWithoutNullStreams {
  const [program, ...rest] = command(runtime, file, args, options);
  // A child that inherited NODE_TEST_CONTEXT would take itself for a file of the parent's test run.
  const { NODE_TEST_CONTEXT: _, ...inherited } = process.env;
  return spawn(program, rest, { cwd: options.cwd ?? ROOT, env: { ...inherited, ...QUIET_ENV, ...options.env } });
}

/** The first line that a process prints. */
export async function firstLine(child: ChildProcessWithoutNullStreams): Promise<string> {
  let stderr = "";
  child.stderr.on("data", (text) => stderr += text);
  for await (const line of createInterface(child.stdout)) return line;
  throw new Error(`The process ended before it printed a line: ${stderr}`);
}

export interface Outcome {
  /** Null when a signal ended the process. */
  readonly code: number | null;
  readonly signal: string | null;
  readonly stdout: string;
  readonly stderr: string;
}

/** Runs `file` to its end, and kills it if that takes longer than `timeoutMs`. */
export function runFile(
  runtime: Runtime,
  file: string | URL,
  args: readonly string[] = [],
  options: RunOptions & { readonly timeoutMs?: number } = {},
): Promise<Outcome> {
  const child = spawnFile(runtime, file, args, options);
  const timer = setTimeout(() => child.kill("SIGKILL"), options.timeoutMs ?? 30_000);
  let stdout = "";
  let stderr = "";
  child.stdin.end();
  child.stdout.setEncoding("utf8").on("data", (text) => stdout += text);
  child.stderr.setEncoding("utf8").on("data", (text) => stderr += text);
  return new Promise<Outcome>((resolve, reject) => {
    child.on("error", reject).on("close", (code, signal) => resolve({ code, signal, stdout, stderr }));
  }).finally(() => clearTimeout(timer));
}
