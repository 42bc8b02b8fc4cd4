import type { History } from "../../../src/testing/mod.ts";

export interface RunOptions {
  /** Takes a line for each fault and each event of the history. */
  readonly trace?: (line: string) => void;
  /** Traces every frame too. */
  readonly frames?: boolean;
}

export interface Outcome {
  readonly violations: readonly string[];
  /** How often each thing happened, summed over the seeds, to show what the runs reached. */
  readonly counts?: Readonly<Record<string, number>>;
  readonly history?: History;
}

export interface Suite {
  runSeed(seed: number, options: RunOptions): Promise<Outcome>;
}

/** What `npm run soak` can run. The first is the default. */
export const SUITES: Record<string, () => Promise<Suite>> = {
  group: () => import("./run.ts"),
  blocks: () => import("../../blocks/soak/run.ts"),
  mixed: () => import("../../blocks/soak/mixed.ts"),
  bridge: () => import("../../bridge/soak/run.ts"),
  edge: () => import("../../edge/soak.ts"),
};

/** What to print for a seed that failed. */
export function describeFailure(suite: string, seed: number, violations: readonly string[]): string {
  const shown = violations.slice(0, 5).map((violation) => `  ${violation}\n`).join("");
  const more = violations.length > 5 ? `  and ${violations.length - 5} more\n` : "";
  return `Seed ${seed} failed:\n${shown}${more}  Replay it with: npm run soak -- ${suite} 1 --from ${seed} --trace`;
}
