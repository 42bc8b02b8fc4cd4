import { CAPACITY } from "../src/blocks/map/contents.ts";
import type { Case } from "./contest.ts";
import type { Writes } from "./programs/large_map.ts";
import { collect } from "./results.ts";
import { type Player, program, Team } from "./team.ts";

/** That of a container's limit on processor time. */
const PERIOD_MS = 100;
/** Filling and joining take long on a busy machine. */
const LIMIT_MS = 10 * 60_000;

/** Lets a process run for only a quarter of each period, until `work` has settled. */
async function throttled<T>({ child }: Player, work: Promise<T>): Promise<T> {
  let stopper: ReturnType<typeof setTimeout> | undefined;
  const starter = setInterval(() => {
    child.kill("SIGCONT");
    stopper = setTimeout(() => child.kill("SIGSTOP"), PERIOD_MS / 4);
  }, PERIOD_MS);
  try {
    return await work;
  } finally {
    clearInterval(starter);
    clearTimeout(stopper);
    child.kill("SIGCONT");
  }
}

/** Joining a full map that is being written: with a whole core, and then with a quarter of one. */
export const largeMap: Case = (plan) =>
  collect(plan, async (note) => {
    const { entries } = CAPACITY;
    const team = await Team.start(program("large_map"), plan.runtime, { members: 3 });
    const [provider, joiner, slowJoiner] = team.players;
    try {
      note("a write", "µs of CPU", await provider.ask("fill", entries, LIMIT_MS));
      await team.ask("longestTurn");
      await provider.ask("startWriting");
      const join = (player: Player) => player.ask<{ ms: number; cpuMs: number }>("connect", entries, LIMIT_MS);
      const { ms, cpuMs } = await join(joiner);
      note("join", "ms", ms);
      note("join", "ms of the joiner's CPU", cpuMs);
      note("provider's longest turn", "ms of CPU", await provider.ask("longestTurn"));
      note("joiner's longest turn", "ms of CPU", await joiner.ask("longestTurn"));
      note("joiner's peak", "MB", joiner.peakMb);
      await joiner.ask("leave");
      note("join with a quarter of a core", "ms", (await throttled(slowJoiner, join(slowJoiner))).ms);
      const { count, failed, slowestMs } = await provider.ask<Writes>("stopWriting");
      note("writes during the joins", "made", count);
      note("writes during the joins", "failed", failed);
      note("slowest of those writes", "ms", slowestMs);
      if (failed === 0) await slowJoiner.ask("check", count);
      note("suspicions", "at the provider", await provider.ask("suspicions"));
    } finally {
      team.stop();
    }
  });
