import type { Case } from "./contest.ts";
import { collect, type Figure, figure } from "./results.ts";
import { type Player, program, Team } from "./team.ts";

const IDLE_RUNS = 5;
const IDLE_RUN_MS = 6000;

/** How long after `act` all of `players` are in a view of `size`. */
async function timeView(players: readonly Player[], size: number, act: () => void): Promise<number> {
  const start = performance.now();
  act();
  await Promise.all(players.map((player) => player.ask("viewOf", size)));
  return performance.now() - start;
}

/** Connecting, joining, and the view changes after a stall and a crash of the coordinator, in new processes. */
export const membership: Case = (plan) =>
  collect(plan, async (note) => {
    const team = await Team.start(program("muster"), plan.runtime, { members: 3 });
    const [a, b, c] = team.players;
    try {
      const [first, ...joins] = await team.ask<number>("connectMs");
      note("first connect", "ms", first);
      for (const ms of joins) note("join of a new process", "ms", ms);
      note("second join of a process", "ms", await c.ask<number>("rejoin"));
      await team.ask("viewOf", 3);
      note("view after SIGSTOP", "ms", await timeView([b, c], 2, () => a.child.kill("SIGSTOP")));
      note("one view after SIGCONT", "ms", await timeView([b, c], 3, () => a.child.kill("SIGCONT")));
      await a.ask("viewOf", 3);
      note("view after SIGKILL", "ms", await timeView([a, c], 2, () => b.child.kill("SIGKILL")));
    } finally {
      team.stop();
    }
  });

/** The processor time of members that have nothing to do: in their first half minute, and once their runtimes have settled. */
export const idle: Case = async ({ name, runtime }) => {
  const team = await Team.start(program("muster"), runtime, { members: 3 });
  const usageAfter = async (ms: number) => {
    await new Promise((resolve) => setTimeout(resolve, ms));
    return await team.ask<{ cpuMs: number }>("usage");
  };
  const figures: Figure[] = [];
  let before = await usageAfter(2000);
  for (const contestant of ["first half minute", "second half minute"]) {
    const samples: number[] = [];
    for (let run = 0; run < IDLE_RUNS; run++) {
      const after = await usageAfter(IDLE_RUN_MS);
      samples.push(Math.max(...after.map(({ cpuMs }, index) => cpuMs - before[index].cpuMs)) / IDLE_RUN_MS * 100);
      before = after;
    }
    figures.push(figure({ case: name, runtime, contestant, unit: "% of a core", samples }));
  }
  team.stop();
  return figures;
};
