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

/** Long storms of these make merge after merge, and break transfers in their midst. */
const SPLITS = [[], ["block", "stall"], ["crash", "reconnect"], ["cut", "muffle"]]
  .map((faults) => ["partition", "heal", ...faults]);

/** Small groups and short storms keep a seed cheap. The blocks promise most with a quorum, so more runs get one. */
function tailor({ random, plan }: World): Workload {
  const size = Math.min(plan.size, random.pick([3, 3, 3, 4, 5]));
  const observers = Math.min(plan.observers, 1);
  const quorum = plan.quorum || random.chance(0.5) ? Math.floor((size - observers) / 2) + 1 : undefined;
  const standoff = plan.standoff && random.chance(0.3);
  Object.assign(plan, { size, observers, quorum, standoff, stormMs: Math.min(plan.stormMs, 700) });
  if (random.chance(0.1)) Object.assign(plan, { faults: random.pick(SPLITS), aiming: 0.9, stormMs: 2000 });
  return {};
}

/** Each run leaves some out, since the cuts and waits of one would mask the faults of another. */
const sometimes = (chance: number, workload: (world: World) => Workload) => (world: World) =>
  world.random.chance(chance) ? workload(world) : {};

const WORKLOADS = [
  tailor,
  calls,
  map,
  lock,
  sometimes(0.4, state),
  sometimes(0.3, counter),
  sometimes(0.3, leader),
  sometimes(0.3, pauses),
];

export const runSeed = (seed: number, options: RunOptions = {}) => runGroup(seed, options, WORKLOADS);
