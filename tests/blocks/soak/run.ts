/** The group's storm of faults, with calls, state, pauses and blocks for work. */
import { runSeed as runGroup } from "../../testing/soak/run.ts";
import type { RunOptions } from "../../testing/soak/suites.ts";
import type { Workload, World } from "../../testing/soak/world.ts";
import { calls } from "./calls.ts";
import { counter } from "./counter.ts";
import { leader } from "./leader.ts";
import { lock } from "./lock.ts";
import { map } from "./map.ts";
import { pauses } from "./pauses.ts";
import { state } from "./state.ts";

/** The blocks promise most with a quorum, so more runs get one. */
function favourQuorum({ random, plan }: World): Workload {
  if (random.chance(0.5)) Object.assign(plan, { quorum: Math.floor((plan.size - plan.observers) / 2) + 1 });
  return {};
}

/** Each run leaves some out, since the cuts and waits of one would mask the faults of another. */
const sometimes = (chance: number, workload: (world: World) => Workload) => (world: World) =>
  world.random.chance(chance) ? workload(world) : {};

const WORKLOADS = [
  favourQuorum,
  calls,
  map,
  lock,
  sometimes(0.4, state),
  sometimes(0.3, counter),
  sometimes(0.3, leader),
  sometimes(0.3, pauses),
];

export const runSeed = (seed: number, options: RunOptions = {}) => runGroup(seed, options, WORKLOADS);
