/** With `--profile`, each process leaves a CPU profile as it ends, and each table is followed by their summary. */
import { mkdtempSync, readdirSync, readFileSync } from "node:fs";
import { basename, join } from "node:path";

const SHOWN_FUNCTIONS = 25;

interface CpuProfile {
  readonly nodes: readonly { id: number; callFrame: { functionName: string; url: string } }[];
  readonly samples: readonly number[];
}

let folder: string | undefined;

/** Makes the processes that start from now on write their profiles to a new folder under `parent`. */
export function startProfiling(parent: string): void {
  folder = mkdtempSync(join(parent, "profile-"));
}

export function isProfiling(): boolean {
  return folder !== undefined;
}

/** All three runtimes take the same flags. */
export function profileFlags(): string[] {
  return folder ? ["--cpu-prof", `--cpu-prof-dir=${folder}`] : [];
}

/** The functions in which the most samples fell, over all processes. Waiting for input is left out. */
export function profileSummary(): string {
  const counts = new Map<string, number>();
  for (const file of readdirSync(folder!)) {
    const { nodes, samples }: CpuProfile = JSON.parse(readFileSync(join(folder!, file), "utf8"));
    const frames = new Map(nodes.map(({ id, callFrame }) => [id, callFrame]));
    for (const id of samples) {
      const { functionName, url } = frames.get(id)!;
      const name = `${functionName || "(anonymous)"} ${basename(url)}`.trim();
      if (functionName !== "(idle)") counts.set(name, (counts.get(name) ?? 0) + 1);
    }
  }
  const total = [...counts.values()].reduce((sum, count) => sum + count, 0);
  const rows = [...counts].sort(([, a], [, b]) => b - a).slice(0, SHOWN_FUNCTIONS)
    .map(([name, count]) => `${(count / total * 100).toFixed(1).padStart(6)}%  ${name}`);
  return [`Own time, from the profiles in ${folder}`, ...rows].join("\n");
}
