/**
 * Groups merge only as a whole, so one member with bad links can keep apart a majority that all hear each other. The
 * others of its group then leave it, and merge. They do so only without a quorum, and only for a larger group than
 * theirs, so that the moves come to an end.
 */
import type { Ballot } from "../../wire/ballot.ts";
import type { Hello } from "../../wire/control.ts";
import type { Context } from "../common/context.ts";

export class Regrouping {
  readonly #context: Context;
  readonly #sizeOf: (epoch: Ballot) => number | undefined;
  /** By another group's epoch: those of its members that reach all of ours, and since when. */
  readonly #reachers = new Map<Ballot, { readonly ids: readonly string[]; readonly since: number }>();
  /** The members that this one has left, and until when it does not merge with them. */
  #avoided: { readonly ids: readonly string[]; readonly until: number } | undefined;

  /** `sizeOf` gives the size of another group, if this member reaches all of it. */
  constructor(context: Context, sizeOf: (epoch: Ballot) => number | undefined) {
    this.#context = context;
    this.#sizeOf = sizeOf;
  }

  /** Takes in who reaches all of our group now, by their own epochs. */
  observe(reachers: ReadonlyMap<Ballot, readonly string[]>): void {
    for (const epoch of this.#reachers.keys()) if (!reachers.has(epoch)) this.#reachers.delete(epoch);
    for (const [epoch, ids] of reachers) {
      if (String(this.#reachers.get(epoch)?.ids) !== String(ids)) {
        this.#reachers.set(epoch, { ids, since: this.#context.now });
      }
    }
  }

  /** The `reachedBy` of a hello for a member of `epoch`. A group that could merge whole has done so long before. */
  reachedBy(epoch: Ballot | undefined): readonly string[] | undefined {
    const { now, settings } = this.#context;
    const reachers = this.#reachers.get(epoch!);
    return reachers && now - reachers.since >= settings.suspectMs ? reachers.ids : undefined;
  }

  /** The members of our view that this one should leave, by what a hello says. */
  obstacles(theirs: Ballot, { reachedBy }: Hello): readonly string[] {
    const { epoch, self, now, settings } = this.#context;
    if (epoch.primary || !reachedBy?.includes(self.id) || !reachedBy.every((id) => epoch.ranks.has(id))) return [];
    const ids = epoch.members.map(({ id }) => id).filter((id) => !reachedBy.includes(id));
    if (ids.length === 0 || ids.length >= (this.#sizeOf(theirs) ?? 0)) return [];
    this.#avoided = { ids, until: now + 2 * settings.suspectMs + 4 * settings.discoverMs };
    return ids;
  }

  avoids(id: string): boolean {
    return this.#avoided !== undefined && this.#context.now < this.#avoided.until && this.#avoided.ids.includes(id);
  }
}
