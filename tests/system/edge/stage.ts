import type { ChildProcessWithoutNullStreams } from "node:child_process";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import process from "node:process";
import { createInterface } from "node:readline";
import type { TestContext } from "node:test";
import { build } from "esbuild";
import { ROOT, type Runtime, spawnFile } from "../../support/runtimes.ts";

export const TOKEN = "web-0123456789";

/** The path of a system program, if it is installed. */
export function findProgram(name: string): string | undefined {
  return [...process.env.PATH!.split(delimiter), "/usr/sbin"].map((folder) => join(folder, name)).find(existsSync);
}

/** Bundles a module for a platform without `node:`. An import of that would fail here. */
export async function bundle(path: string): Promise<string> {
  const options = { bundle: true, format: "esm", platform: "browser", write: false, logLevel: "silent" } as const;
  return (await build({ ...options, entryPoints: [join(ROOT, path)] })).outputFiles[0].text;
}

/** The first line that a process prints. The process is killed when the test ends. */
export async function firstLine(t: TestContext, child: ChildProcessWithoutNullStreams): Promise<string> {
  t.after(() => child.kill("SIGKILL"));
  let stderr = "";
  child.stderr.on("data", (text) => stderr += text);
  for await (const line of createInterface(child.stdout)) return line;
  throw new Error(`The process ended without a word: ${stderr}`);
}

export async function startGateway(t: TestContext, runtime: Runtime, origin = "*", ...seeds: string[]) {
  const child = spawnFile(runtime, new URL("gateway.ts", import.meta.url), [TOKEN, origin, ...seeds]);
  return { child, ...JSON.parse(await firstLine(t, child)) as { url: string; address: string } };
}

/** Waits until `condition` holds. The test's own timeout limits that. */
export async function until(t: TestContext, condition: () => unknown): Promise<void> {
  while (!await condition()) {
    t.signal.throwIfAborted();
    await new Promise((resolve) => setTimeout(resolve, 10));
  }
}

export function upTo(last: number): number[] {
  return Array.from({ length: last }, (_, i) => i + 1);
}
