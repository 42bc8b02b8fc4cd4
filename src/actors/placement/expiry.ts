/** Takes the hosts that have gone out of the table, once their leases are sure to have ended. */
import type { Clock } from "../../base/adapter.ts";
import { QuorumContinuity } from "../../blocks/locks/lease_wait.ts";
import type { Scope } from "../../channel/scope.ts";
import { SingleTimer } from "../common/timer.ts";
import { WAITED_SHARE } from "./lease.ts";
import type { TableReplica } from "./replica.ts";
import type { TableWrite } from "./table.ts";

const RETRY_MS = 250;

export interface ExpiryParts {
  readonly scope: Pick<Scope, "view" | "members">;
  readonly clock: Clock;
  readonly replica: TableReplica;
  readonly self: string;
  /** Whether this member has handlers. */
  readonly isHost: boolean;
}

export class HostExpiry {
  readonly #parts: ExpiryParts;
  readonly #timer: SingleTimer;
  readonly #continuity = new QuorumContinuity();
  /** When this copy applied each host's last renewal. */
  readonly #heardAt = new Map<string, number>();
  /** The hosts that are in the view without the scope, each with the token that it had then. */
  readonly #closed = new Map<string, number>();
  /** Since when this copy has seen every renewal that a quorum confirmed. */
  #attentiveSince = 0;
  #asking: Promise<Set<string>> | undefined;
  #state: "new" | "idle" | "writing" | "stopped" = "new";

  constructor(parts: ExpiryParts) {
    this.#parts = parts;
    this.#timer = new SingleTimer(parts.clock, () => this.#attend());
  }

  viewChanged(): void {
    if (this.#continuity.breaksAt(this.#parts.scope.view)) this.#attentiveSince = this.#parts.clock.now();
    if (this.#state === "new") this.#state = "idle";
    this.#attend();
  }

  renewed(host: string): void {
    this.#heardAt.set(host, this.#parts.clock.now());
    if (this.#state === "idle" && !this.#parts.scope.view.has(host)) this.#attend();
  }

  loaded(): void {
    this.#attentiveSince = this.#parts.clock.now();
    // The view that fits the new copy comes first.
    if (this.#state === "idle") this.#timer.set(0);
  }

  /** Whether a host has closed its scope without leaving the table. If so, it is taken out in due time. */
  async hasClosed(host: string): Promise<boolean> {
    const { scope, replica } = this.#parts;
    const token = replica.table.hosts.get(host)?.token;
    if (token === undefined || this.#closed.get(host) === token) return true;
    this.#asking ??= scope.members().then((members) => new Set(members.map(({ id }) => id)))
      .finally(() => this.#asking = undefined);
    if ((await this.#asking).has(host)) return false;
    this.#closed.set(host, token);
    this.#attend();
    return true;
  }

  stop(): void {
    this.#state = "stopped";
    this.#timer.cancel();
  }

  #attend(): void {
    if (this.#state !== "idle") return;
    const { scope: { view }, clock, replica: { table: { hosts } }, self, isHost } = this.#parts;
    for (const known of [this.#heardAt, this.#closed]) {
      for (const id of known.keys()) if (!hosts.has(id)) known.delete(id);
    }
    this.#timer.cancel();
    if (!view.primary) return;
    // The entry is that of closed `Actors` of this name, which could not take it out.
    if (!isHost && hosts.has(self)) return this.#write({ kind: "quit" });
    let nextAt = Infinity;
    for (const [host, { leaseMs, token }] of hosts) {
      const closed = this.#closed.get(host) === token;
      if (view.has(host) && !closed) continue;
      const endsAt = Math.max(this.#heardAt.get(host) ?? 0, this.#attentiveSince) + leaseMs * WAITED_SHARE;
      if (clock.now() >= endsAt) return this.#write({ kind: "expire", host, token, closed });
      nextAt = Math.min(nextAt, endsAt);
    }
    if (nextAt < Infinity) this.#timer.set(nextAt - clock.now());
  }

  #write(write: TableWrite): void {
    this.#state = "writing";
    this.#parts.replica.write(write).then(() => 0, () => RETRY_MS).then((delayMs) => {
      if (this.#state === "stopped") return;
      this.#state = "idle";
      this.#timer.set(delayMs);
    });
  }
}
