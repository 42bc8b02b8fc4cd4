/**
 * Who sends heartbeats to whom. In a large view, each member has a few _watchers_ and watches the same few, so an idle
 * member's cost does not grow with the group. As in Rapid (Suresh et al., ATC 2018), they are its neighbours on several
 * rings of all members. A member that comes or goes then changes only its own neighbours' watchers.
 */
import type { MemberInfo } from "../../wire/control.ts";

const RINGS = 4;
/** Ids are random, so each ring can order them by other digits. */
const DIGITS_PER_RING = 4;
/** A view of up to this many has no fewer links than its rings would. */
const LARGEST_FULL_MESH = 2 * RINGS + 1;

/** The ids of the watchers of `self`, or nothing where all watch all. A member of the first release expects that. */
export function watchersOf(self: string, members: readonly MemberInfo[]): ReadonlySet<string> | undefined {
  if (members.length <= LARGEST_FULL_MESH || members.some(({ revision = 0 }) => revision < 2)) return undefined;
  const watchers = new Set<string>();
  for (let start = 0; start < RINGS * DIGITS_PER_RING; start += DIGITS_PER_RING) {
    const keyOf = (id: string): string => id.slice(start) + id;
    const ring = members.map(({ id }) => id).sort((a, b) => keyOf(a) < keyOf(b) ? -1 : 1);
    const place = ring.indexOf(self);
    watchers.add(ring.at(place - 1)!).add(ring[(place + 1) % ring.length]);
  }
  return watchers;
}
