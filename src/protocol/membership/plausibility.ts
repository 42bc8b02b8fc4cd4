/**
 * Turns away control messages that are well formed, but that no working member sends. Members trust each other, so this
 * is no defence against lies. It keeps one corrupt value from spreading, and from wedging the group for good.
 */
import { counterOf, isFresh, leaderOf } from "../../wire/ballot.ts";
import type { Control, Cut, SignedReport, ViewLabel } from "../../wire/control.ts";
import { WIRE_LIMITS } from "../../wire/limits.ts";
import type { Epoch } from "../common/epoch.ts";

const FIRST_BOUND = 2 ** 31;
const BOUND_STEP = 1024;

/**
 * How high a ballot counter may be. Counters only rise and all adopt the highest, so one at the end of its range would
 * leave no ballot to change views with. Each refusal moves the bound a little, so a group just past it is not shut out.
 */
export class CounterBound {
  #counter = FIRST_BOUND;

  admits(counter: number): boolean {
    const admitted = counter <= this.#counter;
    this.#counter = admitted ? Math.max(this.#counter, counter + BOUND_STEP) : this.#counter + BOUND_STEP;
    return admitted;
  }
}

/** The highest ballot counter that a message names. */
export function counterIn(control: Control): number {
  const ballot = "ballot" in control && control.ballot > control.epoch ? control.ballot : control.epoch;
  return Math.max(counterOf(ballot), "counter" in control ? control.counter : 0);
}

/** `epoch` is the receiver's. */
export function isPlausible(epoch: Epoch, from: string, control: Control): boolean {
  switch (control.type) {
    case "hello": {
      if (!control.roster) return true;
      const ids = new Set(control.roster.map(({ id }) => id));
      return ids.has(from) && ids.size === control.roster.length;
    }
    case "propose":
      return leaderOf(control.ballot) === from && !isFresh(control.ballot);
    case "report":
      return control.member.id === from && control.epoch < control.ballot && isTrueTo(epoch, control) &&
        isReachable(control.view, control.epoch);
    case "cut":
      return leaderOf(control.ballot) === from && isReachable(control.view, control.ballot);
    default:
      return true;
  }
}

/** Whether `cut` could end `epoch` for the members that come from it together, as far as users would see. */
export function follows({ view, members }: Cut, epoch: Epoch, together: readonly string[]): boolean {
  if (view.id === epoch.view.id) {
    return !isFresh(epoch.ballot) && view.seq === epoch.view.seq && members.length === together.length &&
      members.length === epoch.members.length && members.every(({ id }, rank) => epoch.ranks.get(id) === rank);
  }
  // Those that come back from another side first leave, in a view of its own.
  const returns = members.filter(({ id }) => epoch.ranks.has(id)).length > together.length;
  return view.seq > epoch.view.seq + Number(returns);
}

/** `seq` rises by at most two a round, and several leaders may use one counter. */
function isReachable({ seq }: ViewLabel, ballot: string): boolean {
  return seq <= 2 * WIRE_LIMITS.members * counterOf(ballot);
}

/** Whether a report from our own epoch describes it as it is. One that did not would spoil the cut for all of us. */
function isTrueTo(epoch: Epoch, report: SignedReport): boolean {
  if (report.epoch !== epoch.ballot) return true;
  const { member, view } = report;
  const known = epoch.members[report.rank];
  return known?.id === member.id && known.address === member.address && known.observer === member.observer &&
    known.quorum === member.quorum && report.positions.length === epoch.members.length &&
    view.id === epoch.view.id && view.seq === epoch.view.seq;
}
