/** Runs contestants against each other: all are started and warmed up, and then take turns. */
import type { Runtime } from "../tests/support/runtimes.ts";
import type { Broker } from "./brokers.ts";
import type { Setup } from "./programs/child.ts";
import { type Figure, figure } from "./results.ts";
import { type Launcher, Team } from "./team.ts";

/** What a case is asked to do. */
export interface Plan {
  readonly name: string;
  readonly runtime: Runtime;
  readonly runs: number;
  /** How long one run should take. */
  readonly seconds: number;
  /** Whether a contestant of this name was chosen. */
  wants(contestant: string): boolean;
}

export type Case = (plan: Plan) => Promise<Figure[]>;

export interface Contestant extends Partial<Omit<Setup, "index">> {
  readonly name: string;
  readonly launch: Launcher;
  readonly against?: readonly string[];
  readonly broker?: Broker;
  readonly warmSeconds?: number;
  /** Why it cannot run here, if it cannot. */
  readonly lacks?: () => string | undefined;
}

/** Counts are multiples of this, so that batches come out even. */
const STEP = 500;

/** Does `count` units of work, and gives the figures by unit. */
type Measure = (team: Team, count: number) => Promise<Record<string, number>>;

/** Deliveries a second at the slowest member, what a message costs all members, and the peak memory of the largest. */
export function rates(plan: Plan, setup: Omit<Setup, "index">, contestants: readonly Contestant[]): Promise<Figure[]> {
  return contest(plan, setup, contestants, STEP, async (team, count) => {
    const { cpuUs } = team;
    const rates = (await team.ask<number>("rate", count)).filter((rate) => rate > 0);
    return {
      "deliveries/s": Math.min(...rates),
      "ns of CPU a message": (team.cpuUs - cpuUs) / (count * rates.length) * 1000,
      "peak MB": Math.max(...team.players.map(({ peakMb }) => peakMb)),
    };
  });
}

export function latencies(
  plan: Plan,
  setup: Omit<Setup, "index">,
  contestants: readonly Contestant[],
): Promise<Figure[]> {
  return contest(plan, setup, contestants, 100, async (team, count) => {
    const [cpuUs, start] = [team.cpuUs, performance.now()];
    const [{ p50, p99 }] = await team.ask<{ p50: number; p99: number }>("trips", count);
    const rate = count / (performance.now() - start) * 1000;
    return { "µs p50": p50, "µs p99": p99, "trips/s": rate, "µs of CPU a trip": (team.cpuUs - cpuUs) / count };
  });
}

/** What the whole team does in a second by `command`, and what one `thing` costs all processes, a server included. */
export function operationRates(
  plan: Plan,
  setup: Omit<Setup, "index">,
  command: string,
  thing: string,
  contestants: readonly Contestant[],
): Promise<Figure[]> {
  return contest(plan, setup, contestants, STEP, async (team, count) => {
    const [cpuMs, start, total] = [await cpuMsOf(team), performance.now(), count * setup.members];
    await team.ask(command, count);
    const rate = total / (performance.now() - start) * 1000;
    return { [`${thing}s/s`]: rate, [`µs of CPU per ${thing}`]: (await cpuMsOf(team) - cpuMs) / total * 1000 };
  });
}

/** One write at a time, by the last member. */
export function loneWrites(
  plan: Plan,
  setup: Omit<Setup, "index">,
  contestants: readonly Contestant[],
): Promise<Figure[]> {
  return contest(plan, setup, contestants, 100, async (team, count) => {
    const cpuMs = await cpuMsOf(team);
    const { p50, p99 } = (await team.ask<{ p50: number; p99: number }>("lone", count)).at(-1)!;
    return { "µs p50": p50, "µs p99": p99, "µs of CPU per write": (await cpuMsOf(team) - cpuMs) / count * 1000 };
  });
}

async function cpuMsOf(team: Team): Promise<number> {
  const serverMs = await team.players[0].ask<number>("serverCpuMs");
  return (await team.ask<{ cpuMs: number }>("usage")).reduce((sum, { cpuMs }) => sum + cpuMs, serverMs);
}

async function contest(
  plan: Plan,
  setup: Omit<Setup, "index">,
  contestants: readonly Contestant[],
  step: number,
  measure: Measure,
): Promise<Figure[]> {
  const entries: { contestant: Contestant; team: Team; count: number; runs: Record<string, number>[] }[] = [];
  const servers: { stop(): void }[] = [];
  try {
    for (const contestant of contestants.filter(({ name }) => plan.wants(name))) {
      const { launch, name, against: _, broker, lacks = broker?.lacks, warmSeconds = 2, ...own } = contestant;
      const lack = lacks?.();
      if (lack) {
        console.error(`Leaving out ${name}: ${lack}`);
        continue;
      }
      const server = await broker?.start();
      if (server) servers.push(server);
      const entry = {
        contestant,
        team: await Team.start(launch, plan.runtime, { ...setup, ...own, server: server?.address }),
        count: step,
        runs: [],
      };
      entries.push(entry);
      // The warm-up also finds how much work fills a run.
      for (let warmed = 0; warmed < warmSeconds;) {
        const start = performance.now();
        await measure(entry.team, entry.count);
        const seconds = (performance.now() - start) / 1000;
        warmed += seconds;
        entry.count = Math.ceil(entry.count * Math.min(plan.seconds / seconds, 6) / step) * step;
      }
    }
    for (let run = 0; run < plan.runs; run++) {
      for (const { team, count, runs } of entries) {
        // While the others ran, its runtime has shrunk its heap and given memory back.
        await measure(team, count);
        runs.push(await measure(team, count));
      }
    }
  } finally {
    for (const { team } of entries) team.stop();
    for (const server of servers) server.stop();
  }
  return Object.keys(entries[0]?.runs[0] ?? {}).flatMap((unit) =>
    entries.map(({ contestant: { name, against }, runs }) => {
      const samples = runs.map((run) => run[unit]);
      const peak = unit === "peak MB";
      const facts = { case: plan.name, runtime: plan.runtime, contestant: name, unit };
      return figure(peak ? { ...facts, samples: samples.slice(-1) } : { ...facts, samples, against });
    })
  );
}
