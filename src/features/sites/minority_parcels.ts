/**
 * The parcels from other sites that only a smaller side of a split got, by the key of their marks.
 *
 * They cannot be delivered again after the merge, since the copy of a state that wins may hold them already. Nor may
 * they be acknowledged, since it may not. So the master tells their site, which reports them to their senders.
 */
import type { ParcelRange, Positions } from "./control.ts";

/** The origins whose ranges are remembered, and handed over in one page. */
const MOST_RANGES = 1024;

export class MinorityParcels {
  readonly #ranges = new Map<string, ParcelRange>();
  /** During the handover after a merge: the members of the largest side, and its marks once they are known. */
  #majority: { readonly members: readonly string[]; marks: Map<string, number> | undefined } | undefined;

  get ranges(): ParcelRange[] {
    return [...this.#ranges.values()];
  }

  rangeOf(key: string): ParcelRange | undefined {
    return this.#ranges.get(key);
  }

  /** Groups have merged. `marks` are this gateway's own, if it is among `members`, the largest side. */
  merged(members: readonly string[], marks: ReadonlyMap<string, number> | undefined): void {
    this.#majority = { members, marks: marks && new Map(marks) };
  }

  /** Takes in what a donor has handed over. `settled` has the highest marks of all sides that were heard so far. */
  compare(donor: string, marks: Positions, ranges: readonly ParcelRange[], settled: ReadonlyMap<string, number>): void {
    for (const range of ranges) this.#add(range);
    const majority = this.#majority;
    if (majority?.members.includes(donor)) majority.marks ??= new Map(marks);
    if (!majority?.marks) return;
    for (const [key, last] of settled) this.#add([key, majority.marks.get(key) ?? 0, last]);
  }

  /** The handover is over. Marks move on from here because parcels are delivered to all. */
  finish(): void {
    this.#majority = undefined;
  }

  #add([key, after, last]: ParcelRange): void {
    if (after >= last) return;
    const [, earlierAfter = after, earlierLast = last] = this.#ranges.get(key) ?? [];
    this.#ranges.delete(key);
    this.#ranges.set(key, [key, Math.min(after, earlierAfter), Math.max(last, earlierLast)]);
    if (this.#ranges.size > MOST_RANGES) this.#ranges.delete(this.#ranges.keys().next().value!);
  }
}
