import type { Case } from "./contest.ts";
import { collect, figure } from "./results.ts";
import { type Player, program, Team } from "./team.ts";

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

/** The processor time of members that have nothing to do. */
export const idle: Case = async ({ name, runtime }) => {
  const team = await Team.start(program("muster"), runtime, { members: 3 });
  const usageAfter = async (ms: number) => {
    await new Promise((resolve) => setTimeout(resolve, ms));
    return await team.ask<{ cpuMs: number }>("usage");
  };
  const [before, after] = [await usageAfter(2000), await usageAfter(5000)];
  team.stop();
  const samples = after.map(({ cpuMs }, index) => (cpuMs - before[index].cpuMs) / 5000 * 100);
  return [figure({ case: name, runtime, contestant: "muster", unit: "% of a core", samples })];
};
