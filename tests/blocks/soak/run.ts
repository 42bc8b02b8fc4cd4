/** The group's storm of faults and those that are hard on state, with blocks, users' states, calls and pauses for work. */
import * as blocks from "../../../src/blocks/mod.ts";
import { QUEUE_BYTES, someOf } from "../../testing/soak/plan.ts";
import { runSeed as runGroup } from "../../testing/soak/run.ts";
import type { RunOptions } from "../../testing/soak/suite.ts";
import type { Node, Workload, World } from "../../testing/soak/world.ts";
import { cache } from "./cache.ts";
import { calls } from "./calls.ts";
import type { Context } from "./context.ts";
import { counter } from "./counter.ts";
import { STATE_FAULTS, stateFaults } from "./faults.ts";
import { Groups } from "./groups.ts";
import { leader } from "./leader.ts";
import { lock } from "./lock.ts";
import { lockManager } from "./lock_manager.ts";
import { many } from "./many.ts";
import { map } from "./map.ts";
import { pauses } from "./pauses.ts";
import { state } from "./state.ts";
import { tally } from "./tally.ts";

/** Long storms of these make merge after merge, and break transfers in their midst. */
const SPLITS = [[], ["block", "stall"], ["crash", "reconnect"], ["cut", "muffle"], ["lag"]]
  .flatMap((faults) => [["partition", "heal", ...faults], ["shatter", ...faults]]);
/** None of these splits the group, so the blocks may drop nothing at all. */
const MISTAKES = ["founding", "absence", "reconnect", "leave", "crash", "lag"];

/** Small groups and short storms keep a seed cheap. The blocks promise most with a quorum, so more runs get one. */
export function tailor({ random, plan }: World): void {
  const size = Math.min(plan.size, random.pick([3, 3, 3, 4, 5]));
  const observers = Math.min(plan.observers, 1);
  const quorum = random.chance(0.55) ? Math.floor((size - observers) / 2) + 1 : undefined;
  const standoff = plan.standoff && random.chance(0.2);
  Object.assign(plan, { size, observers, quorum, standoff, stormMs: Math.min(plan.stormMs, 700) });
}

/** Adds the faults that the released rules do not stand up to. */
export function harden({ random, plan }: World): void {
  const theme = random.next();
  if (theme < 0.2) Object.assign(plan, { faults: random.pick(SPLITS), aiming: 0.5, stormMs: 1300 });
  else if (theme < 0.42) {
    Object.assign(plan, { faults: [random.pick(MISTAKES.slice(0, 2)), random.pick(MISTAKES)], aiming: 0 });
  } else Object.assign(plan, { faults: [...plan.faults, ...someOf(random, STATE_FAULTS)] });
}

/** Each run leaves most out, since the cuts and waits of one would mask the faults of another. */
export function workloadsOf(context: Context): Workload[] {
  const { world, groups, padded } = context;
  const { random, sim: { seed } } = world;
  const sometimes = (chance: number, workload: () => Workload) => random.chance(chance) ? [workload()] : [];
  const limits = { windowBytes: world.plan.windowBytes, queueBytes: QUEUE_BYTES, messageBytes: 4096 };
  const mapWork = seed % 5 === 2 ? cache : seed % 5 === 4 && !groups.legacy ? tally : map;
  const main = random.pick([mapWork, mapWork, mapWork, state, state, counter]);
  return [
    groups,
    // The rare cases go by the seed's number, so that every batch has its share of them.
    stateFaults(context, { reckless: seed % (groups.legacy ? 100 : 30) === 0, pursuit: random.pick([0, 0.5, 0.9]) }),
    { options: () => padded ? { limits } : {}, start: (node) => countEvents(context, node) },
    ...[mapWork, state, counter].flatMap((workload) =>
      sometimes(workload === main ? 1 : 0.15, () => workload(context))
    ),
    ...sometimes(0.3, () => lock(context)),
    ...sometimes(0.2, () => leader(context)),
    ...sometimes(0.25, () => calls(world)),
    ...sometimes(0.12, () => pauses(world)),
    ...seed % 4 === 1 ? [lockManager(context)] : [],
    ...seed % 50 === 7 ? [many(context, seed % 1000 === 7 && !groups.legacy ? 1000 : 20)] : [],
  ];
}

function countEvents({ world, isOlder }: Context, node: Node): void {
  if (isOlder(node)) return;
  node.channel.watch("discarded", (discard) => {
    world.count(`discards of a ${discard.block ?? "user's state"}`);
    world.note(
      `${node.host.name} is told of ${discard.updates} discarded in ${discard.state}: ${discard.keys.join(" ")}`,
    );
  });
}

/** The wall clock jumps by days at each look, forth and back, which no block may notice. */
export async function runSeed(seed: number, options: RunOptions = {}) {
  const realNow = Date.now;
  let looks = 0;
  Date.now = () => realNow() + (++looks % 3 - 1) * 1e9;
  return await runWorkloads(seed, options).finally(() => Date.now = realNow);
}

function runWorkloads(seed: number, options: RunOptions) {
  return runGroup(seed, options, (world) => {
    const { random, plan } = world;
    tailor(world);
    harden(world);
    if (plan.quorum! > 1 && random.chance(0.15)) {
      Object.assign(plan, { slotWithoutQuorum: random.integer(0, plan.size - plan.observers - 1) });
      world.count("runs with mixed quorums");
    }
    const [groups, padded] = [new Groups(world), random.chance(0.3)];
    if (padded) world.count("runs with transfers of many chunks");
    return workloadsOf({ world, groups, copies: [], padded, blocksOf: () => blocks, isOlder: () => false });
  });
}
