import { CAPACITY } from "../src/blocks/map/contents.ts";
import type { Case } from "./contest.ts";
import { collect } from "./results.ts";
import { type Player, program, Team } from "./team.ts";

/** That of a container's limit on processor time. */
const PERIOD_MS = 100;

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

/** Joining a full map: with a whole core, and then with a quarter of one. Turns are measured in processor time. */
export const largeMap: Case = (plan) =>
  collect(plan, async (note) => {
    const { entries } = CAPACITY;
    const team = await Team.start(program("large_map"), plan.runtime, { members: 3 });
    const [provider, joiner, slowJoiner] = team.players;
    try {
      note("a write", "µs of CPU", await provider.ask("fill", entries));
      await team.ask("longestTurn");
      note("join", "ms", await joiner.ask("connect", entries));
      note("provider's longest turn", "ms of CPU", await provider.ask("longestTurn"));
      note("joiner's longest turn", "ms of CPU", await joiner.ask("longestTurn"));
      note("joiner's peak", "MB", joiner.peakMb);
      await joiner.ask("leave");
      note("join with a quarter of a core", "ms", await throttled(slowJoiner, slowJoiner.ask("connect", entries)));
      note("suspicions", "at the provider", await provider.ask("suspicions"));
    } finally {
      team.stop();
    }
  });
