/** Watches how much processor time passes between two turns of the event loop. */
import { readFileSync } from "node:fs";
import process from "node:process";

export const processMs = (): number => (process.cpuUsage().user + process.cpuUsage().system) / 1000;
const threadMs = (): number => Number(readFileSync("/proc/thread-self/schedstat", "utf8").split(" ")[0]) / 1e6;

/** The main thread's processor time where that can be read. The process's includes the collector's threads. */
const cpuMs = (() => {
  try {
    return threadMs(), threadMs;
  } catch {
    return processMs;
  }
})();

/** Returns the function that gives the longest turn since it was last called. */
export function watchTurns(): () => number {
  let [longestMs, lastMs] = [0, cpuMs()];
  function endTurn(): void {
    const nowMs = cpuMs();
    longestMs = Math.max(longestMs, nowMs - lastMs);
    lastMs = nowMs;
  }
  setInterval(endTurn, 2);
  return () => {
    endTurn();
    const answer = longestMs;
    longestMs = 0;
    return answer;
  };
}
