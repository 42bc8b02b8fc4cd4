import type { View } from "../../api/member.ts";

/** Remembers which members this one lost because it did not run, so that a stall counts only in the split that it caused. */
export class StallRecord {
  readonly #suspectMs: number;
  #wokeAt = -Infinity;
  /** The members of the view when this one woke. */
  #present: readonly string[] = [];
  readonly #lost = new Set<string>();

  constructor(suspectMs: number) {
    this.#suspectMs = suspectMs;
  }

  woke(view: View | undefined, now: number): void {
    this.#wokeAt = now;
    this.#present = view?.members.map(({ id }) => id) ?? [];
    // Bounds the set: a split is put down to the last stall that had anybody to lose.
    if (this.#present.length > 1) this.#lost.clear();
  }

  viewChanged({ left, joined }: View, now: number): void {
    const recent = now - this.#wokeAt < 2 * this.#suspectMs;
    for (const { id } of left) if (recent && this.#present.includes(id)) this.#lost.add(id);
    for (const { id } of joined) this.#lost.delete(id);
    this.#present = this.#present.filter((id) => !joined.some((member) => member.id === id));
  }

  /** Just after it has woken, it cannot know yet whom it has lost. */
  lostMembers(now: number): string[] {
    return [...new Set([...this.#lost, ...now - this.#wokeAt < this.#suspectMs ? this.#present : []])];
  }
}
