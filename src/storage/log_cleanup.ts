import { type LogHead, parseSliceName, parseSlotName } from "./log_format.ts";

/**
 * A fence stays after its segments have gone, since it alone stops a writer that has slept through its deposition. That
 * writer would have to sleep through this many more to find its slot free again.
 */
export const KEPT_FENCES = 1000;

/**
 * The records that no load will need again, by a head that was once stored. What one head supersedes, all later heads
 * do, so a deposed writer may act on this too. `mayCommit` tells which snapshots of the head's term are still undecided.
 */
export function superseded(names: Iterable<string>, head: LogHead, mayCommit: (snapshot: number) => boolean): string[] {
  const { base } = head;
  const slots: { name: string; term: number; slot: number }[] = [];
  const lastSlots = new Map<number, number>();
  const found: string[] = [];
  for (const name of names) {
    const slice = parseSliceName(name);
    if (slice && !(slice.term === base.term && slice.snapshot === base.number)) {
      if (slice.term < head.term || (slice.term === head.term && !mayCommit(slice.snapshot))) found.push(name);
    }
    const place = parseSlotName(name);
    if (!place) continue;
    slots.push({ name, ...place });
    lastSlots.set(place.term, Math.max(place.slot, lastSlots.get(place.term) ?? 0));
  }
  for (const { name, term, slot } of slots) {
    const keptFence = slot === lastSlots.get(term) && term >= head.term - KEPT_FENCES;
    if (term < base.term ? !keptFence : term === base.term && slot < base.firstSlot) found.push(name);
  }
  return found;
}
