import type { Case } from "./contest.ts";
import { collect } from "./results.ts";
import { Player, program } from "./team.ts";

const SHAPES = [{ members: 16, blocks: 10_000 }, { members: 64, blocks: 1000 }];
/** One process does the work of the whole group. */
const LIMIT_MS = 30 * 60_000;

/** What one step cost the whole group. */
export interface StepCost {
  readonly step: string;
  readonly cpuMs: number;
  readonly bytes: number;
}

/** What a simulated group with many blocks spends on each step. It runs once, and fails unless the copies end equal. */
export const manyBlocks: Case = (plan) =>
  collect({ ...plan, runs: 1 }, async (note) => {
    for (const { members, blocks } of SHAPES.filter(({ members }) => plan.wants(String(members)))) {
      const player = new Player(program("many_blocks")(plan.runtime, { members, index: 0 }));
      const costs = await player.ask<StepCost[]>("run", blocks, LIMIT_MS).finally(() => player.child.stdin.end());
      for (const { step, cpuMs, bytes } of costs) {
        const what = `${step}, ${blocks} blocks at ${members} members`;
        note(what, "ms of CPU a member", cpuMs / members);
        note(what, "bytes in all", bytes);
      }
    }
  });
