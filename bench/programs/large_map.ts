/** The first member fills a map to its capacity, and the others join it. Each watches how long its turns take. */
import { readFileSync } from "node:fs";
import process from "node:process";
import { Channel, seeds } from "@muster/cluster";
import { ReplicatedMap } from "@muster/cluster/blocks";
import { z } from "zod";
import { serve, setup } from "./child.ts";

const WRITES_AT_ONCE = 2000;
const addresses: string[] = [];
const channel = new Channel({
  bind: "127.0.0.1:0",
  discovery: { ...seeds([]), start: () => ({ find: () => addresses }) },
});
const value = z.object({ user: z.string(), at: z.number(), roles: z.array(z.string()) });
const sessions = new ReplicatedMap(channel, "sessions", { value });
let changes = 0;
sessions.watch(() => changes++);

const processMs = (): number => (process.cpuUsage().user + process.cpuUsage().system) / 1000;
const threadMs = (): number => Number(readFileSync("/proc/thread-self/schedstat", "utf8").split(" ")[0]) / 1e6;

/** The main thread's processor time where that can be read. The process's includes the collector's threads. */
const cpuMs = (() => {
  try {
    return threadMs(), threadMs;
  } catch {
    return processMs;
  }
})();

let [longestMs, lastMs] = [0, cpuMs()];
function endTurn(): void {
  const nowMs = cpuMs();
  longestMs = Math.max(longestMs, nowMs - lastMs);
  lastMs = nowMs;
}
setInterval(endTurn, 2);

serve({
  async open(known: string[]) {
    addresses.push(...known.slice(0, 1));
    return setup.index > 0 ? "" : (await channel.connect("bench"), channel.self.address);
  },
  link: () => {},
  async fill(entries: number) {
    const startMs = processMs();
    for (let at = 0; at < entries; at += WRITES_AT_ONCE) {
      const keys = Array.from({ length: WRITES_AT_ONCE }, (_, i) => `session:${at + i}`);
      await Promise.all(keys.map((key) => sessions.set(key, { user: "ann@example.com", at, roles: ["a", "b"] })));
    }
    return (processMs() - startMs) * 1000 / entries;
  },
  async connect(entries: number) {
    const start = performance.now();
    await channel.connect("bench");
    if (sessions.size !== entries || changes !== entries) throw new Error(`${sessions.size} entries came`);
    return performance.now() - start;
  },
  /** The longest since it was last asked. */
  longestTurn() {
    endTurn();
    const answer = longestMs;
    longestMs = 0;
    return answer;
  },
  suspicions: () => channel.stats().suspicions,
  leave: () => channel.close(),
});
