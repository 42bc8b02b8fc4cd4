/**
 * The states that a giver has moved, until their taker shows that it has seen the move. One that is cut off first has
 * the parcel, but never learns that it is its own. A taker runs nothing before a renewal that shows this, so until
 * then these states are the latest.
 */
import type { PackedState } from "../hosting/slot.ts";
import type { Placement, PlacementTable, TableWrite } from "../placement/table.ts";

export interface HandedActor {
  readonly key: string;
  readonly packed: PackedState;
  readonly alarmAt: number | undefined;
  /** Where the move put it. */
  readonly place: Placement;
}

export class Receipts {
  #awaited: HandedActor[] = [];

  expect(actor: HandedActor): void {
    this.#awaited.push(actor);
  }

  awaits(isTaker: (member: string) => boolean): boolean {
    return this.#awaited.some(({ place }) => isTaker(place.owner));
  }

  /** Forgets those that a write shows to have arrived. Returns those whose taker it has taken out of the table. */
  applied(table: PlacementTable, write: TableWrite, from: string): HandedActor[] {
    if (this.#awaited.length === 0) return [];
    if (write.kind === "expire") return this.#take(({ place }) => !table.hosts.has(place.owner));
    const seen = write.kind === "renew" ? write.seen : -1;
    this.#take((actor) => actor.place.owner === from && (seen >= actor.place.since || !stands(actor, table)));
    return [];
  }

  /** Returns those whose moves a merge has undone. The takers of the others find them in the same table. */
  loaded(table: PlacementTable): HandedActor[] {
    return this.takeAll().filter((actor) => !stands(actor, table));
  }

  takeAll(): HandedActor[] {
    return this.#awaited.splice(0);
  }

  #take(test: (actor: HandedActor) => boolean): HandedActor[] {
    const taken = new Set(this.#awaited.filter(test));
    if (taken.size > 0) this.#awaited = this.#awaited.filter((actor) => !taken.has(actor));
    return [...taken];
  }
}

function stands({ key, place }: HandedActor, table: PlacementTable): boolean {
  return table.placeOf(key).grant === place.grant;
}
