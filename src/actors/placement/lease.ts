/**
 * A host's right to run its actors. It joins the table, and under a quorum renews its entry. The lease runs from when a
 * confirmed renewal was _sent_, and the others count from when they applied it, which is later.
 */
import type { Clock } from "../../base/adapter.ts";
import { MusterError } from "../../base/errors.ts";
import { DRIFT } from "../../blocks/locks/lease_wait.ts";
import type { Scope } from "../../channel/scope.ts";
import { retryDelay, SingleTimer } from "../common/timer.ts";
import type { TableReplica } from "./replica.ts";

/** The share of a lease that the others wait. The rest is for the takeover, so that all of it fits one lease. */
export const WAITED_SHARE = 0.9;
const RENEWALS_PER_LEASE = 5;

export interface LeaseParts {
  readonly scope: Pick<Scope, "view" | "report" | "members" | "name">;
  readonly clock: Clock;
  readonly replica: TableReplica;
  readonly self: string;
  readonly instance: number;
  readonly leaseMs: number;
  /** A renewal has been confirmed. */
  renewed(): void;
  /** It was valid, and is not. A later renewal makes it valid again. */
  lapsed(): void;
}

export class HostLease {
  /** That of the last confirmed renewal. It is higher than any that was given out before that was sent. */
  token = 0;
  /** The number of that renewal. */
  confirmed = 0;
  leaving = false;
  readonly #parts: LeaseParts;
  readonly #renewal: SingleTimer;
  readonly #expiry: SingleTimer;
  #sent = 0;
  #demanded = 0;
  #floor = 0;
  /** The token that the table gave to the last renewal, if it did. */
  #granted: number | undefined;
  #endsAt = -Infinity;
  #state: "new" | "idle" | "writing" | "stopped" = "new";
  #failures = 0;
  #failingSince = 0;

  constructor(parts: LeaseParts) {
    this.#parts = parts;
    this.#renewal = new SingleTimer(parts.clock, () => this.renew());
    this.#expiry = new SingleTimer(parts.clock, () => this.#lapse());
  }

  /** By the clock at this instant, since a timer may be late. */
  get isValid(): boolean {
    return this.#endsAt === Infinity || this.#parts.clock.now() < this.#endsAt;
  }

  /** Whether it needs no renewal, since the group has no quorum. */
  get isEndless(): boolean {
    return this.#endsAt === Infinity;
  }

  get isInTable(): boolean {
    const { replica, self, instance } = this.#parts;
    return replica.table.hosts.get(self)?.instance === instance;
  }

  /** Joins the table. */
  start(floor: number): void {
    if (this.#state === "new") this.#state = "idle";
    this.renew(floor);
  }

  /** Asks for a renewal with a token over `floor`. Returns what `confirmed` will then have reached. */
  renew(floor = 0): number {
    this.#floor = Math.max(this.#floor, floor);
    this.#demanded = this.#sent + 1;
    if (this.#state === "idle") {
      this.#state = "writing";
      // Later, so that the demands of one turn share a write.
      Promise.resolve().then(() => this.#write());
    }
    return this.#demanded;
  }

  viewChanged(): void {
    const { view } = this.#parts.scope;
    const needsLease = view.quorum > 0;
    if (!view.primary || (needsLease && this.#endsAt === Infinity)) this.#lapse();
    if (!this.isValid || needsLease !== (this.#endsAt < Infinity)) this.renew();
  }

  /** One of this member's renewals has been applied here. */
  applied(): void {
    this.#granted = this.isInTable ? this.#parts.replica.table.hosts.get(this.#parts.self)!.token : undefined;
  }

  /** The table has been replaced, so what the old one granted is void. */
  loaded(): void {
    this.#granted = undefined;
    this.renew();
  }

  stop(): void {
    this.#state = "stopped";
    this.#endsAt = -Infinity;
    this.#renewal.cancel();
    this.#expiry.cancel();
  }

  get #isStopped(): boolean {
    return this.#state === "stopped";
  }

  async #write(): Promise<void> {
    if (this.#isStopped) return;
    const { scope: { view }, clock, replica, instance } = this.#parts;
    const [number, sentAt, leaseMs] = [++this.#sent, clock.now(), view.quorum > 0 ? this.#parts.leaseMs : 0];
    this.#granted = undefined;
    const seen = replica.table.version;
    const write = { kind: "renew", instance, leaseMs, floor: this.#floor, seen, leaving: this.leaving } as const;
    const error = await replica.write(write).then(() => undefined, (error: MusterError) => error);
    if (this.#isStopped) return;
    this.#state = "idle";
    if (error || this.#granted === undefined) this.#failed(error);
    else this.#confirm(number, sentAt, leaseMs);
    if (this.#demanded > number && this.#failures < 2) this.renew();
  }

  #confirm(number: number, sentAt: number, leaseMs: number): void {
    const { scope: { view }, clock } = this.#parts;
    if (!this.isValid) this.#lapse();
    this.#failures = 0;
    // The view may have changed since the write was applied, and then has asked for another.
    if (!view.primary || view.quorum > 0 !== leaseMs > 0) return void this.renew();
    this.token = this.#granted!;
    this.confirmed = number;
    this.#endsAt = leaseMs > 0 ? sentAt + leaseMs * WAITED_SHARE / DRIFT : Infinity;
    if (leaseMs > 0) {
      this.#renewal.set(sentAt + leaseMs / RENEWALS_PER_LEASE - clock.now());
      this.#expiry.set(this.#endsAt - clock.now());
    } else for (const timer of [this.#renewal, this.#expiry]) timer.cancel();
    this.#parts.renewed();
  }

  #failed(error: MusterError | undefined): void {
    const { scope, clock, leaseMs } = this.#parts;
    // The next view asks again.
    if (!scope.view.primary) return void (this.#failures = 0, this.#demanded = 0);
    if (this.#failures++ === 0) this.#failingSince = clock.now();
    this.#renewal.set(retryDelay(this.#failures, 20, Math.min(1000, leaseMs / RENEWALS_PER_LEASE)));
    if (error?.code !== "no-quorum" || clock.now() < this.#failingSince + leaseMs) return;
    this.#failingSince = Infinity;
    scope.members().then((members) => {
      const lacking = scope.view.members.filter(({ id, observer }) => !observer && !members.some((it) => it.id === id));
      if (lacking.length === 0 || this.#isStopped) return;
      const message = `No quorum has "${scope.name}", so its actors cannot run: make the Actors at ` +
        `${lacking.map(({ name }) => name).join(", ")} too, with or without "handlers"`;
      scope.report(new MusterError("no-quorum", message));
    }).catch(() => {});
  }

  #lapse(): void {
    if (this.#endsAt === -Infinity) return;
    this.#endsAt = -Infinity;
    this.#expiry.cancel();
    this.#parts.lapsed();
  }
}
