/** A group under `quorum: "majority"` that grows and shrinks amid the usual faults. */
import { isMajority } from "../../../src/base/majority.ts";
import * as blocks from "../../../src/blocks/mod.ts";
import { FAULTS, strike } from "../../testing/soak/faults.ts";
import { messaging } from "../../testing/soak/messaging.ts";
import { someOf } from "../../testing/soak/plan.ts";
import { runSeed as runGroup } from "../../testing/soak/run.ts";
import type { RunOptions } from "../../testing/soak/suite.ts";
import type { Node, Workload, World } from "../../testing/soak/world.ts";
import { repeat } from "./activity.ts";
import type { Context } from "./context.ts";
import { counter } from "./counter.ts";
import { stateFaults } from "./faults.ts";
import { type Connection, Groups } from "./groups.ts";
import { leader } from "./leader.ts";
import { lock } from "./lock.ts";
import { lockManager } from "./lock_manager.ts";
import { map } from "./map.ts";
import { recovery } from "./recovery.ts";
import { state } from "./state.ts";
import { tally } from "./tally.ts";

const SPLITS = ["partition", "partition", "shatter", "block", "muffle", "stall", "lag"];
const ENDS = ["crash", "powerOff", "leave", "reconnect"];
const RARE = ["reset", "lossBurst", "forget", "cut"];
/** More than there ever are. */
const NEVER = 64;

function tailor({ random, plan, sim }: World): void {
  const size = random.pick(random.chance(0.97) ? [3, 3, 4, 4, 5] : [6, 7, 9]);
  const observers = Number(size > 3 && random.chance(0.12));
  const starting = random.integer(2, Math.min(size - observers, 5));
  const vacant = Array.from({ length: size - observers - starting }, (_, index) => starting + index);
  const harm = random.chance(0.1) ? [] : [
    ...someOf(random, SPLITS),
    ...random.chance(0.7) ? someOf(random, ENDS) : [],
    ...random.chance(0.2) ? [random.pick(RARE)] : [],
  ];
  const scaling = Array.from({ length: Math.ceil((harm.length + 1) / 4) }, () => ["grow", "shrink"]).flat();
  const faults = [...harm, ...scaling, ...sim.seed % 150 === 0 ? ["resetQuorum", "resetQuorum", "partition"] : []];
  const [aiming, stormMs] = [random.pick([0.5, 0.9]), random.pick([450, 600, 600, 1000])];
  Object.assign(plan, { size, observers, vacant, quorum: "majority", faults, aiming, stormMs, standoff: false });
}

/**
 * Members that have never met the group found another once they are `founders`, which G14 allows. So that a run has
 * one group, and its checkers need no excuse for that, a newcomer that would complete their number asks for more.
 */
function scaling({ world, groups }: Context): Workload {
  const { random, plan, sim } = world;
  const starting = plan.size - plan.observers - plan.vacant!.length;
  const founders = Math.floor(starting / 2) + 1;
  const mayFound = (node: Node) => node.channel.describe().founders === founders && !node.channel.describe().observer;
  const admitted = new Set<Node>();
  const isRoomForStranger = (but?: Node) =>
    world.nodes.filter((node) => node !== but && !node.gone && mayFound(node) && !admitted.has(node)).length +
        unstarted() + 1 < founders;
  const unstarted = () => Array.from({ length: starting }).filter((_, slot) => !world.slots[slot]).length;
  const returning = new Set<Node>();
  const pursuit = random.pick([0, 0.3, 0.6]);

  const reckless = random.chance(0.1);

  /** A run that has lost its quorum for good shows little more, so most runs spare those that it seems to need. */
  function mayEnd(victim: Node, cleanly: boolean): boolean {
    const voters = [...groups.all.values()].findLast(({ quorate }) => quorate)?.voters ?? [];
    const stays = (voter: Connection) => voter.node !== victim && groups.isRunning(voter);
    if (reckless || isMajority(voters, stays)) return true;
    if (cleanly && groups.latest(victim)?.group.quorate && voters.some(stays)) return true;
    world.note(`      ${victim.host.name} is spared`);
    return false;
  }

  // A primary view that has just begun at one member may be in doubt at the others.
  groups.watchers.push((group, view) => {
    if (view.primary) world.count(`primary views of ${group.voters.length}`);
    if (!view.primary || view.left.length === 0 || !random.chance(pursuit)) return;
    sim.sleep(0).then(() => world.calm || world.live.length === 0 || strike(world, random.pick(world.live)));
  });

  return {
    options(slot) {
      if (slot >= plan.size - plan.observers) return { founders };
      return { founders: (slot < starting && !world.slots[slot]) || isRoomForStranger() ? founders : NEVER };
    },
    start(node) {
      const { channel } = node;
      // One whose connect fails tries again as a stranger, whatever views it has seen.
      const admit = () =>
        channel.status === "connected" && channel.view.primary && !returning.has(node) && admitted.add(node);
      for (const kind of ["view", "connected"] as const) channel.watch(kind, admit);
      node.channel.watch("disconnected", () => returning.delete(node));
    },
    faults: {
      grow() {
        const free = Array.from({ length: plan.size }, (_, slot) => slot).filter((slot) =>
          world.slots[slot]?.gone ?? true
        );
        for (const slot of free.length > 0 ? someOf(random, free) : []) {
          world.later(random.pick([0, 5, 60]) * random.next(), () => world.start(slot));
        }
      },
      shrink(_, victim) {
        const others = random.shuffle(world.live.filter((node) => node !== victim));
        if (others.length === 0) return;
        for (const node of [victim, ...others.slice(1, random.integer(1, others.length))]) {
          if (!mayEnd(node, true)) continue;
          node.gone = true;
          world.note(`      ${node.host.name} leaves`);
          const closed = node.host.sleep(random.pick([0, 5, 60]) * random.next()).then(() => node.channel.close());
          world.track(node, "close", closed);
        }
      },
      crash: (_, victim) => mayEnd(victim, false) ? FAULTS.crash(world, victim) : undefined,
      powerOff: (_, victim) => mayEnd(victim, false) ? FAULTS.powerOff(world, victim) : undefined,
      leave: (_, victim) => mayEnd(victim, true) ? FAULTS.leave(world, victim) : undefined,
      reconnect(_, victim) {
        if (!mayEnd(victim, true) || returning.has(victim) || (mayFound(victim) && !isRoomForStranger(victim))) return;
        admitted.delete(victim);
        returning.add(victim);
        return FAULTS.reconnect(world, victim);
      },
      resetQuorum() {
        const node = world.live.find(({ channel }) => channel.status === "connected" && !channel.view.primary);
        if (!node) return;
        groups.reset = true;
        const codes = ["closed", "not-connected", "no-quorum", "unsupported"];
        world.track(node, "resetQuorum", node.host.sleep(0).then(() => node.channel.resetQuorum()), codes);
      },
    },
  };
}

/** The sends that the history's checker of G14 judges. */
function durableSends(world: World): Workload {
  const send = ({ recorder }: Node) => recorder.send({ delivery: "total", ack: "handled", until: "quorum" });
  return { start: (node) => void repeat(world, node, 10, () => send(node)) };
}

export async function runSeed(seed: number, options: RunOptions = {}) {
  let groups: Groups;
  const outcome = await runGroup(seed, options, (world) => {
    const { random } = world;
    tailor(world);
    groups = new Groups(world);
    const context = { world, groups, copies: [], padded: false, blocksOf: () => blocks, isOlder: () => false };
    const sometimes = (chance: number, workload: () => Workload) => random.chance(chance) ? [workload()] : [];
    return [
      groups,
      scaling(context),
      stateFaults(context, { reckless: seed % 4 === 0, pursuit: random.pick([0, 0.5]) }),
      recovery(context),
      random.pick([counter, counter, world.sim.seed % 2 ? counter : tally, map, state])(context),
      ...sometimes(0.6, () => random.pick([lock, leader, lockManager])(context)),
      ...sometimes(0.3, () => random.chance(0.1) ? messaging(world) : durableSends(world)),
    ];
  });
  // A reset is there to make a second primary view.
  return { ...outcome, violations: outcome.violations.filter((text) => !groups.reset || !text.startsWith("G14")) };
}
