/** What a block knows of how its scope sends, beyond the public API. */
import type { View } from "../api/member.ts";
import type { ScopeRegistry } from "../messaging/scopes/registry.ts";
import type { Lifecycle } from "./lifecycle.ts";

export class Sending {
  readonly #lifecycle: Lifecycle;
  readonly #registry: ScopeRegistry;

  constructor(lifecycle: Lifecycle, registry: ScopeRegistry) {
    this.#lifecycle = lifecycle;
    this.#registry = registry;
  }

  get settings(): Pick<Lifecycle["settings"], "timeouts" | "limits"> {
    return this.#lifecycle.settings;
  }

  /** The latest view, which the scope may not have shown yet. */
  get view(): View | undefined {
    return this.#lifecycle.session?.roster.view;
  }

  /** Whether a multicast would have to wait, for credit or at a barrier. */
  get mustWait(): boolean {
    return this.#lifecycle.session?.mustWait(this.#registry) ?? false;
  }

  /** Has `send` called before the channel sends anything else, and in this turn at the latest. Throws where a send would. */
  gather(send: () => void): void {
    this.#lifecycle.usable(this.#registry).gather(send);
  }
}

/** By scope. */
export const sendings: WeakMap<object, Sending> = new WeakMap();
