/**
 * Older members know of no deadlines, so a map that one joins forgets them. Each newer member keeps its own note of
 * them, and has them put back once the last older member has gone.
 */

/** An entry's deadline by this member's clock, and the hash that tells whether it is still that entry. */
export interface SuspendedDeadline {
  readonly key: string;
  readonly hash: number;
  readonly atMs: number;
}

export class SuspendedDeadlines {
  readonly #byKey = new Map<string, SuspendedDeadline>();

  get size(): number {
    return this.#byKey.size;
  }

  add(deadline: SuspendedDeadline): void {
    this.#byKey.set(deadline.key, deadline);
  }

  /** The key has been written since, or its deadline has been put back. */
  drop(key: string): void {
    this.#byKey.delete(key);
  }

  first(count: number): SuspendedDeadline[] {
    const deadlines: SuspendedDeadline[] = [];
    for (const deadline of this.#byKey.values()) if (deadlines.push(deadline) === count) break;
    return deadlines;
  }
}
