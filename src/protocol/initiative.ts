import { isFresh } from "../wire/ballot.ts";
import type { Contact } from "../wire/control.ts";
import { WIRE_LIMITS } from "../wire/limits.ts";
import type { Context } from "./context.ts";
import type { Group, Neighbours } from "./neighbours.ts";

/** Decides when the first member of a view starts a merge, so that two groups rarely start one at the same time. */
export class Initiative {
  readonly #context: Context;
  readonly #neighbours: Neighbours;
  #yieldingSince: number | undefined;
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
      this.#yieldingSince = undefined;
      const waitedOut = () => context.due(context.startedAt + settings.joinMs + settings.suspectMs);
      return fresh && (this.#neighbours.alone || waitedOut()) ? [] : undefined;
    }
    if (groups.some((group) => precedes(group, { epoch: epoch.ballot, members: epoch.members }))) {
      this.#yieldingSince ??= context.now;
      if (!context.due(this.#yieldingSince + settings.discoverMs)) return undefined;
    }
    this.#yieldingSince = undefined;
    const invited: Contact[] = [];
    for (const { members } of groups) {
      if (epoch.members.length + invited.length + members.length <= WIRE_LIMITS.members) invited.push(...members);
      else context.meter.dropped("group-full");
    }
    return invited.length > 0 ? invited : undefined;
  }
}

function precedes(a: Group, b: Group): boolean {
  if (isFresh(a.epoch) !== isFresh(b.epoch)) return isFresh(b.epoch);
  if (a.members.length !== b.members.length) return a.members.length > b.members.length;
  return a.members[0].id < b.members[0].id;
}
