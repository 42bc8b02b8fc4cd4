/** The map as a store, beside Redis. */
import { redisServer } from "./brokers.ts";
import { type Case, type Contestant, loneWrites, operationRates } from "./contest.ts";
import { collect } from "./results.ts";
import { program, Team } from "./team.ts";

const SETUP = { members: 3 };
const store = program("store");
const MUSTER: Contestant = { name: "muster", launch: store, against: ["redis"] };
const REDIS: Contestant = { name: "redis", launch: program("redis_store"), broker: redisServer };
const [FEW, MANY, EXPIRING] = [50_000, 500_000, 500_000];
const LIMIT_MS = 10 * 60_000;

const variant = (name: string, ...against: string[]): Contestant => ({
  ...MUSTER,
  name: `muster ${name}`,
  variant: name,
  against,
});

export const writes: Case = (plan) =>
  operationRates(plan, SETUP, "write", "write", [MUSTER, variant("ttl", "redis"), REDIS]);

export const gets: Case = (plan) =>
  operationRates(plan, SETUP, "mix", "operation", [MUSTER, variant("read", "redis"), REDIS]);

export const loneWrite: Case = (plan) => loneWrites(plan, SETUP, [MUSTER, REDIS]);

/** How much longer ten times the entries take. Each size gets new processes, which first warm up on other keys. */
export const tenfoldMap: Case = (plan) =>
  collect(plan, async (note) => {
    const costs: Record<string, number>[] = [];
    for (const entries of [FEW, MANY]) {
      const team = await Team.start(store, plan.runtime, SETUP);
      const [writer, , joiner] = team.players;
      try {
        await writer.ask("write", FEW);
        const warmed = await writer.ask<number>("size");
        await joiner.ask("join", warmed, LIMIT_MS);
        await writer.ask("clear");
        const [start, cpuUs] = [performance.now(), team.cpuUs];
        await writer.ask("fill", { entries }, LIMIT_MS);
        const written = { "write, ms": performance.now() - start, "write, ms of CPU": (team.cpuUs - cpuUs) / 1000 };
        const { ms, cpuMs } = await joiner.ask<{ ms: number; cpuMs: number }>("join", entries, LIMIT_MS);
        costs.push({ ...written, "join, ms": ms, "join, ms of CPU": cpuMs });
      } finally {
        team.stop();
      }
    }
    for (const [unit, few] of Object.entries(costs[0])) {
      note(`${FEW} entries`, unit, few);
      note(`${MANY} entries`, unit, costs[1][unit]);
      note("ratio", unit, costs[1][unit] / few);
    }
  });

/** Entries that all expire at one moment. */
export const expiry: Case = (plan) =>
  collect(plan, async (note) => {
    const team = await Team.start(store, plan.runtime, SETUP);
    const [writer] = team.players;
    const usedMb = async () => Math.max(...await team.ask<number>("usedMb"));
    try {
      // A trial tells how long they must live for the last to be written before the first expires.
      const start = performance.now();
      await writer.ask("fill", { entries: EXPIRING / 10 });
      const lifeMs = 15 * (performance.now() - start) + 3000;
      await writer.ask("clear");
      note("memory before", "MB", await usedMb());
      await writer.ask("fill", { entries: EXPIRING, lifeMs }, LIMIT_MS);
      note("memory when full", "MB", await usedMb());
      const waves = await Promise.all(
        team.players.map((it) => it.ask<{ ms: number; longestMs: number }>("expiry", EXPIRING, LIMIT_MS)),
      );
      note("first to last expiry", "ms", Math.max(...waves.map(({ ms }) => ms)));
      note("longest turn", "ms of CPU", Math.max(...waves.map(({ longestMs }) => longestMs)));
      note("memory afterwards", "MB", await usedMb());
    } finally {
      team.stop();
    }
  });
