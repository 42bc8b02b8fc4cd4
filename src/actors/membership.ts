/** This member's part in one kind of actors, for one connection: as a caller, and perhaps as a host. */
import type { Member } from "../api/member.ts";
import type { CallOptions } from "../api/message.ts";
import type { Clock } from "../base/adapter.ts";
import { Slab } from "../base/bytes.ts";
import type { MusterError } from "../base/errors.ts";
import { clockOf } from "../blocks/common/scopes.ts";
import type { Scope } from "../channel/scope.ts";
import type { PayloadFormat } from "../messaging/scopes/payload_format.ts";
import { CallRouter } from "./calling/router.ts";
import { Conditions } from "./common/conditions.ts";
import { OwnMethod } from "./common/protocol.ts";
import { encodeRequest } from "./common/request.ts";
import type { Dependency, Turn } from "./common/turn.ts";
import { depart } from "./departure.ts";
import { ActorHost } from "./host.ts";
import type { ActorSettings } from "./options.ts";
import { HostExpiry } from "./placement/expiry.ts";
import type { TableReplica } from "./placement/replica.ts";
import type { TableWrite } from "./placement/table.ts";

const PROBE_TIMEOUT_MS = 5000;
/** The shares of `timeouts.leave` for which a leaving member awaits the answers to its own calls, and by which it stops. */
const PATIENCE_FOR_CALLS = { wait: 0.5, end: 0.9 };

/** All kinds of actors count together, since a turn of one may call another, and closed ones may be made anew. */
const lastNumbers = new WeakMap<Member, number>();

export class ActorMembership {
  readonly self: Member;
  readonly router: CallRouter;
  readonly host: ActorHost | undefined;
  readonly #settings: ActorSettings;
  readonly #scope: Scope;
  readonly #clock: Clock;
  readonly #replica: TableReplica;
  readonly #expiry: HostExpiry;
  readonly #conditions = new Conditions();
  readonly #slab = new Slab();
  /** Why it takes no more calls from this member's program. */
  #refusal: MusterError | undefined;
  #leaving: Promise<void> | undefined;
  #leftAt: number | undefined;
  #endingCalls: Promise<void> | undefined;

  constructor(settings: ActorSettings, scope: Scope, replica: TableReplica) {
    const self = this.self = scope.self;
    const clock = this.#clock = clockOf(scope);
    const isHost = settings.handlers !== undefined && !self.observer;
    const parts = { settings, scope, clock, replica, self: self.id, conditions: this.#conditions };
    this.#settings = settings;
    this.#scope = scope;
    this.#replica = replica;
    const expiry = this.#expiry = new HostExpiry({ ...parts, isHost });
    const hasClosed = (host: string): Promise<boolean> => expiry.hasClosed(host);
    this.router = new CallRouter({ ...parts, name: settings.name, hasClosed });
    this.host = isHost ? new ActorHost({ ...parts, hasClosed, nextNumber: () => this.#nextNumber() }) : undefined;
  }

  /** May throw. `turn` is the one that makes the call, if that is known. */
  call(
    key: string,
    method: string,
    format: PayloadFormat,
    input: unknown,
    options: CallOptions | undefined,
    turn: Turn | undefined,
  ): Promise<unknown> {
    if (this.#refusal) throw this.#refusal;
    const origin = turn ? turn.id ??= `${this.self.id}.${this.#nextNumber()}` : "";
    const request = encodeRequest(key, origin, format.encodingOf(input), format.encode(input), this.#slab);
    const answer = this.router.call(key, method, request, options);
    if (!turn) return answer;
    const dependency: Dependency = { waits: (trail) => this.#waitsOf(key, trail) };
    const dependencies = (turn.dependencies ??= new Set()).add(dependency);
    return answer.finally(() => dependencies.delete(dependency));
  }

  viewChanged(): void {
    this.#expiry.viewChanged();
    this.host?.viewChanged();
    this.router.viewChanged();
    this.#conditions.changed();
  }

  applied(write: TableWrite, from: string): void {
    if (write.kind === "renew") {
      this.#expiry.renewed(from);
      if (from === this.self.id) this.host?.lease.applied();
    }
    this.host?.applied(write, from);
    this.router.tableChanged();
    this.#conditions.changed();
  }

  loaded(): void {
    this.#expiry.loaded();
    this.host?.tableLoaded();
    this.router.tableChanged(true);
    this.#conditions.changed();
  }

  /** Says whether this member hosts and stays. If it is going to, that waits until it is in the table. */
  async joined(signal: AbortSignal): Promise<boolean> {
    const lease = this.host?.lease;
    if (!lease) return false;
    await this.#conditions.until(() => lease.isInTable || lease.leaving, signal);
    return !lease.leaving;
  }

  /** Resolves once this member has no call at a host that has quit, and knows that it has. */
  drained(host: string, signal: AbortSignal): Promise<void> {
    return this.#conditions.until(() => !this.#replica.table.hosts.has(host) && !this.router.hasSent(host), signal);
  }

  /** Hands over. This member can still call, if another hosts. Never rejects. */
  leave(reason: MusterError, signal: AbortSignal): Promise<void> {
    return this.#leaving ??= this.#leave(reason, signal);
  }

  /** Refuses this member's further calls, and lets the others finish. Never rejects. */
  endCalls(reason: MusterError, signal: AbortSignal): Promise<void> {
    return this.#endingCalls ??= this.#endCalls(reason, signal);
  }

  stop(reason: MusterError): void {
    this.#refusal ??= reason;
    this.#expiry.stop();
    this.host?.stop(reason);
    this.router.stop(reason);
    this.#conditions.end();
  }

  async #leave(reason: MusterError, signal: AbortSignal): Promise<void> {
    const [host, scope, clock, replica, conditions] = [
      this.host,
      this.#scope,
      this.#clock,
      this.#replica,
      this.#conditions,
    ];
    const hasStorage = this.#settings.storage !== undefined;
    this.#leftAt = clock.now();
    if (!host) return;
    // What fails here is the connection or the quorum, and the others then go by the lease.
    await depart({ host, scope, clock, replica, conditions, hasStorage, reason }, signal).catch(() => {});
    if (replica.table.targets[0] !== "") return;
    // It was the last host, so whatever waits for a call would hold the leave up in vain.
    await this.endCalls(reason, signal);
    this.router.stop(reason);
  }

  async #endCalls(reason: MusterError, signal: AbortSignal): Promise<void> {
    this.#refusal ??= reason;
    if (signal.aborted) return;
    const [now, { leave }] = [this.#clock.now(), this.#scope.timeouts];
    const endsAt = Math.min(
      now + PATIENCE_FOR_CALLS.wait * leave,
      (this.#leftAt ?? now) + PATIENCE_FOR_CALLS.end * leave,
    );
    const patience = new AbortController();
    const cancel = this.#clock.after(Math.max(endsAt - now, 0), () => patience.abort());
    await this.#awaitAnswers(patience.signal);
    cancel();
  }

  /** Calls that wait for a host are given up if none is about to come. */
  async #awaitAnswers(signal: AbortSignal): Promise<void> {
    const [router, scope] = [this.router, this.#scope];
    const isStranded = (): boolean => router.waiting > 0 && this.#replica.table.targets[0] === "";
    await this.#conditions.until(() => !router.hasSent() && (router.waiting === 0 || isStranded()), signal);
    if (!isStranded()) return;
    const answers = await scope.callAll(OwnMethod.joined, null, { signal }).catch(() => []);
    if (!answers.some((answer) => answer.status === "ok" && answer.value === true)) return;
    await this.#conditions.until(() => !router.hasSent() && router.waiting === 0, signal);
  }

  async #waitsOf(key: string, trail: readonly string[]): Promise<string[]> {
    const owner = this.router.ownerOf(key);
    const ask = owner && this.#scope.call(owner, OwnMethod.waits, [key, trail], { timeout: PROBE_TIMEOUT_MS });
    const waits = await ask?.catch(() => {});
    return Array.isArray(waits) ? waits : [];
  }

  #nextNumber(): number {
    const number = (lastNumbers.get(this.self) ?? 0) + 1;
    lastNumbers.set(this.self, number);
    return number;
  }
}
