/**
 * The `muster` command. Run this module as a program, or call {@link main} from one of your own.
 *
 * @module
 */
import process from "node:process";
import { finished } from "node:stream/promises";
import { disk, environment } from "../adapters/config_sources.ts";
import { runtimeAdapter } from "../adapters/detect.ts";
import { codeOf } from "../adapters/failures.ts";
import { reasonOf } from "../src/base/errors.ts";
import { Exit } from "./exit.ts";
import { standardOutput } from "./output.ts";
import { run } from "./program.ts";

/** A second signal ends the process at once, unless it comes this soon: a launcher may pass on what both have had. */
const ECHO_MS = 500;

/** Runs the command line `args`, by default the process's own, and resolves with its exit code. */
export async function main(args: readonly string[] = process.argv.slice(2)): Promise<number> {
  const adapter = await runtimeAdapter().catch((error) => void process.stderr.write(`error: ${reasonOf(error)}\n`));
  if (!adapter) return Exit.failed;
  const stop = new AbortController();
  let signalledAtMs: number | undefined;
  const unlisten = adapter.onShutdown!(() => {
    signalledAtMs ??= adapter.clock.now();
    if (adapter.clock.now() - signalledAtMs > ECHO_MS) process.exit(Exit.interrupted);
    stop.abort();
  });
  const stdout = standardOutput().on("error", () => stop.abort());
  const stderr = process.stderr.on("error", () => {});
  const host = { stdin: () => process.stdin, stdout, stderr, environment, disk, adapter, signal: stop.signal };
  const exitCode = await run(args, host).finally(unlisten);
  try {
    if (!stdout.isTTY) await finished(stdout.end());
  } catch (error) {
    // A reader that has had enough, as `head` has, closes the pipe.
    if (["EPIPE", "ECONNRESET"].includes(codeOf(error) ?? "")) return exitCode;
    stderr.write(`error: Cannot write the output: ${reasonOf(error)}\n`);
    return Exit.failed;
  }
  return exitCode;
}

if ((import.meta as { main?: boolean }).main) main().then((code) => process.exitCode = code);
