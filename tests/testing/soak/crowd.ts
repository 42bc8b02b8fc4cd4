/** The faults of the `group` suite, in views so large that each member watches only a few. */
import { accuracy } from "./accuracy.ts";
import { messaging } from "./messaging.ts";
import { runSeed as runGroup } from "./run.ts";
import type { Outcome, RunOptions } from "./suite.ts";
import type { Workload, World } from "./world.ts";

export function runSeed(seed: number, options: RunOptions = {}): Promise<Outcome> {
  return runGroup(seed, options, (world) => {
    const { random, plan } = world;
    const size = random.pick([10, 11, 12, 14, 14, 18]);
    Object.assign(plan, { size, quorum: plan.quorum && Math.floor((size - plan.observers) / 2) + 1 });
    return [fewSenders(world), accuracy(world)];
  });
}

/** Traffic makes its members watch each other, which would hide what the watchers miss. */
function fewSenders(world: World): Workload {
  const workload = messaging(world);
  const share = world.random.pick([0, 0.1, 0.25]);
  return { ...workload, start: (node) => void (world.random.chance(share) && workload.start!(node)) };
}
