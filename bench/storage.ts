/** What a storage costs the map, and its saved writes beside etcd's. */
import { etcdCluster, scratchFolder } from "./brokers.ts";
import { type Case, type Contestant, loneWrites, operationRates } from "./contest.ts";
import { collect } from "./results.ts";
import { program, Team } from "./team.ts";

const SETUP = { members: 3 };
const [FEW, MANY] = [50_000, 500_000];
const LIMIT_MS = 10 * 60_000;
/** A run must span several saves, which come twice a second. */
const LEAST_SECONDS = 2;

const store = program("store");
const SAVED: Contestant[] = [
  { name: "muster", launch: store, variant: "saved", broker: scratchFolder, against: ["etcd"] },
  { name: "etcd", launch: program("etcd_store"), broker: etcdCluster },
];

export const storedWrites: Case = (plan) =>
  operationRates({ ...plan, seconds: Math.max(plan.seconds, LEAST_SECONDS) }, SETUP, "write", "write", [
    { name: "muster file", launch: store, variant: "file", broker: scratchFolder, against: ["muster"] },
    { name: "muster", launch: store },
  ]);

/** Each write is followed by `saved`, with 64 such pairs under way at each member. */
export const savedWrites: Case = (plan) =>
  operationRates({ ...plan, seconds: Math.max(plan.seconds, LEAST_SECONDS) }, SETUP, "write", "write", SAVED);

export const loneSavedWrite: Case = (plan) => loneWrites(plan, SETUP, SAVED);

/** How much longer ten times the entries take to load. Each load gets a new process, which warms up on a small one. */
export const tenfoldLoad: Case = async (plan) => {
  const folder = await scratchFolder.start();
  async function inNewProcess<T>(...commands: [command: string, entries: number][]): Promise<T> {
    const team = await Team.start(program("stored_map"), plan.runtime, { members: 1, server: folder.address });
    try {
      const answers: T[] = [];
      for (const [command, entries] of commands) answers.push(await team.players[0].ask<T>(command, entries, LIMIT_MS));
      return answers.at(-1)!;
    } finally {
      team.stop();
    }
  }
  try {
    await inNewProcess(["fill", FEW], ["fill", MANY]);
    return await collect(plan, async (note) => {
      const few = await inNewProcess<Record<string, number>>(["load", FEW], ["load", FEW]);
      const many = await inNewProcess<Record<string, number>>(["load", FEW], ["load", MANY]);
      for (const unit of Object.keys(few)) {
        note(`${FEW} entries`, unit, few[unit]);
        note(`${MANY} entries`, unit, many[unit]);
        note("ratio", unit, many[unit] / few[unit]);
      }
    });
  } finally {
    folder.stop();
  }
};
