import type { Member, View } from "../../api/member.ts";
import type { AdapterScope } from "./messages.ts";

/**
 * Which other members run the adapter. Each counts as a server until it is known not to, so that no request leaves one
 * out just after a join, and a member that is known not to holds up no request.
 */
export class Servers {
  readonly #scope: Pick<AdapterScope, "members" | "view" | "self">;
  readonly #onAbsent: (id: string) => void;
  /** What each member has last said of itself, or else what a survey found. */
  readonly #serving = new Map<string, boolean>();
  #surveyed: Promise<unknown> = Promise.resolve();

  constructor(scope: Pick<AdapterScope, "members" | "view" | "self">, onAbsent: (id: string) => void) {
    this.#scope = scope;
    this.#onAbsent = onAbsent;
  }

  /** Throws `not-connected` or `closed` when there is no view. */
  get others(): Member[] {
    const { view, self } = this.#scope;
    return view.members.filter(({ id }) => id !== self.id && this.#serving.get(id) !== false);
  }

  /** With this one. It is 1 without a view. */
  count(): Promise<number> {
    return this.#surveyed.then(() => this.others.length + 1).catch(() => 1);
  }

  heard(id: string, serving: boolean): void {
    this.#serving.set(id, serving);
    if (!serving) this.#onAbsent(id);
  }

  viewInstalled({ left }: View): void {
    for (const { id } of left) {
      this.#serving.delete(id);
      this.#onAbsent(id);
    }
  }

  /** Asks all members, once `ready` has resolved. A member that speaks for itself meanwhile knows better. */
  survey(ready?: Promise<unknown>): void {
    const ask = async (): Promise<void> => {
      await ready;
      const asked = this.others;
      for (const { id } of asked) this.#serving.delete(id);
      const found = new Set((await this.#scope.members()).map(({ id }) => id));
      for (const { id } of asked) {
        if (!found.has(id) && !this.#serving.has(id) && this.#scope.view.has(id)) this.heard(id, false);
      }
    };
    // After a failure all still count as servers, and the next request that is overdue asks again.
    this.#surveyed = ask().catch(() => {});
  }

  reset(): void {
    this.#serving.clear();
  }
}
