import { isFresh } from "../../wire/ballot.ts";
import type { Contact } from "../../wire/control.ts";
import { WIRE_LIMITS } from "../../wire/limits.ts";
import type { Context } from "../common/context.ts";
import type { Neighbours } from "../detection/neighbours.ts";

/** Decides when the first member of a view starts a merge, so that two groups rarely start one at the same time. */
export class MergePolicy {
  readonly #context: Context;
  readonly #neighbours: Neighbours;
  #yieldingSince: number | undefined;
  #gatheringSince: number | undefined;
  #pausedUntil = 0;

  constructor(context: Context, neighbours: Neighbours) {
    this.#context = context;
    this.#neighbours = neighbours;
  }

  /** A merge failed. The pause differs from member to member, so that two that collided do not collide again. */
  backOff(): void {
    const { now, self, settings, counter } = this.#context;
    this.#pausedUntil = now + settings.heartbeatMs * (1 + parseInt(self.id[counter % self.id.length], 16)) / 16;
  }

  /** The members of other groups to merge with now. For a connecting member, an empty list means: found a group. */
  invitees(): Contact[] | undefined {
    const context = this.#context;
    const { epoch, settings } = context;
    const fresh = isFresh(epoch.ballot);
    if (!context.due(this.#pausedUntil) || (fresh && !this.#neighbours.mayFound)) return undefined;
    const groups = this.#neighbours.mergeable();
    if (groups.length === 0) {
      this.#yieldingSince = this.#gatheringSince = undefined;
      return fresh && (this.#neighbours.alone || this.#neighbours.founding.overdue) ? [] : undefined;
    }
    if (groups.some((group) => this.#neighbours.precedesOurs(group))) {
      this.#yieldingSince ??= context.now;
      if (!context.due(this.#yieldingSince + settings.discoverMs)) return undefined;
    }
    // When many start at once, a moment's wait takes them in with one view and not with one each.
    this.#gatheringSince ??= context.now;
    if (groups.length < this.#neighbours.groupCount && !context.due(this.#gatheringSince + context.retryMs)) {
      return undefined;
    }
    this.#yieldingSince = this.#gatheringSince = undefined;
    const invited: Contact[] = [];
    for (const { members } of groups) {
      if (epoch.members.length + invited.length + members.length <= WIRE_LIMITS.members) invited.push(...members);
      else context.meter.dropped("group-full");
    }
    // A newcomer that finds only full groups founds its own, and merges when there is room.
    return invited.length > 0 || fresh ? invited : undefined;
  }
}
