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
