/**
 * The `muster` command. Run this module as a program, or call {@link main} from one of your own.
 *
 * @module
 */
import process from "node:process";
import { environment } from "../adapters/config_sources.ts";
import { runtimeAdapter } from "../adapters/detect.ts";
import { run } from "./program.ts";

/** Runs the command line `args`, by default the process's own, and resolves with its exit code. */
export async function main(args: readonly string[] = process.argv.slice(2)): Promise<number> {
  const adapter = await runtimeAdapter();
  const stop = new AbortController();
  // Only the first signal is caught, so that a second one ends a drain that takes too long.
  const unlisten = adapter.onShutdown!(() => {
    unlisten();
    stop.abort();
  });
  // A reader that has had enough, as `head` has, closes the pipe.
  process.stdout.on("error", () => stop.abort());
  process.stderr.on("error", () => {});
  try {
    const { stdout, stderr } = process;
    return await run(args, { stdin: () => process.stdin, stdout, stderr, environment, adapter, signal: stop.signal });
  } finally {
    unlisten();
  }
}

if ((import.meta as { main?: boolean }).main) main().then((code) => process.exitCode = code);
