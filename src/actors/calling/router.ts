/**
 * Sends each call to its key's owner. A call is sent again only when it is known not to have run. One member's calls
 * to a key keep their order: those for a new owner wait until the old one has answered or returned the earlier ones.
 */
import type { Member } from "../../api/member.ts";
import type { CallOptions } from "../../api/message.ts";
import type { Clock } from "../../base/adapter.ts";
import { abortError, MusterError } from "../../base/errors.ts";
import { onAbort } from "../../base/waiting.ts";
import type { Scope } from "../../channel/scope.ts";
import type { Conditions } from "../common/conditions.ts";
import { isMoved, noQuorumFor, unwrapRefusal } from "../common/failures.ts";
import { setVersion } from "../common/request.ts";
import { SingleTimer } from "../common/timer.ts";
import type { TableReplica } from "../placement/replica.ts";
import { type HeldCall, type KeyRoute, RoutedCall, Routes } from "./routes.ts";

/** How many calls may wait for their keys to have an owner. */
export const MOST_WAITING = 100_000;
/** After this long, a call that came back is sent again although the table is the same. */
const RETRY_MS = 100;

export interface RouterParts {
  readonly name: string;
  readonly scope: Pick<Scope, "call" | "view" | "timeouts">;
  readonly clock: Clock;
  readonly replica: TableReplica;
  readonly conditions: Conditions;
  hasClosed(host: string): Promise<boolean>;
}

export class CallRouter {
  readonly #parts: RouterParts;
  readonly #routes = new Routes();
  readonly #held = new Set<KeyRoute>();
  readonly #retry: SingleTimer;
  #members = new Map<string, Member>();
  #serial = 0;
  #waiting = 0;
  /** That of the table when the routes were last sorted. */
  #version = 0;
  #stopped: MusterError | undefined;

  constructor(parts: RouterParts) {
    this.#parts = parts;
    this.#retry = new SingleTimer(parts.clock, () => this.#advanceAll());
  }

  /** How many calls wait for an owner. */
  get waiting(): number {
    return this.#waiting;
  }

  /** Whether any call has been sent and not answered, or with `host` any to that one. */
  hasSent(host?: string): boolean {
    return this.#routes.hasSent(host);
  }

  /** Absent while the key has no owner in the view. */
  ownerOf(key: string): Member | undefined {
    return this.#members.get(this.#parts.replica.table.placeOf(key).owner);
  }

  /** May throw. */
  call(key: string, method: string, request: Uint8Array, options: CallOptions | undefined): Promise<unknown> {
    const call = new RoutedCall(key, method, request, options, ++this.#serial, this.#parts.clock.now());
    const route = call.route = this.#routes.get(key);
    const owner = route ? route.waiting.size === 0 && this.#destination(route) : this.ownerOf(key);
    if (owner) return this.#send(call, owner, options);
    if (this.#waiting >= MOST_WAITING) {
      throw new MusterError("overloaded", `${MOST_WAITING} calls wait for their keys' owners: await some first`);
    }
    const answer = this.#hold(call, call.route ??= this.#routes.open(key));
    this.#advance(call.route);
    return answer;
  }

  viewChanged(): void {
    const { view } = this.#parts.scope;
    this.#members = new Map(view.primary ? view.members.map((member) => [member.id, member]) : []);
    this.tableChanged(true);
  }

  /** `isReplaced` says that the version does not tell whether it has changed. */
  tableChanged(isReplaced = false): void {
    const { version } = this.#parts.replica.table;
    if (version === this.#version && !isReplaced) return;
    this.#version = version;
    this.#routes.sort();
    this.#advanceAll();
  }

  /** Fails the calls that wait. The scope fails those that are under way. */
  stop(reason: MusterError): void {
    this.#stopped = reason;
    this.#members.clear();
    this.#retry.cancel();
    this.#advanceAll();
  }

  /** Where the next call can go without overtaking one that may yet come back. */
  #destination(route: KeyRoute): Member | undefined {
    const { owner, since } = this.#parts.replica.table.placeOf(route.key);
    const mayOvertake = route.underWay > 0 && (owner !== route.owner || since > route.version);
    return mayOvertake ? undefined : this.#members.get(owner);
  }

  #send(call: RoutedCall, owner: Member, options: CallOptions | undefined): Promise<unknown> {
    const { scope, replica } = this.#parts;
    call.owner = owner.id;
    setVersion(call.request, call.version = replica.table.version);
    this.#routes.sent(call);
    return scope.call(owner, call.method, call.request, options).then((value) => {
      this.#ended(call);
      return value;
    }, (error) => this.#failed(call, error));
  }

  async #failed(call: RoutedCall, error: unknown): Promise<unknown> {
    if (!await this.#missedOwner(error, call.owner)) {
      this.#ended(call);
      throw unwrapRefusal(error, call.method);
    }
    const route = this.#routes.open(call.key);
    route.returned = call.version === this.#parts.replica.table.version;
    const answer = this.#hold(call, route);
    this.#ended(call);
    return await answer;
  }

  /** Whether a call failed only because it went to the wrong member. */
  #missedOwner(error: unknown, owner: string): boolean | Promise<boolean> {
    if (isMoved(error)) return true;
    if (!(error instanceof MusterError) || error.delivered !== "no") return false;
    if (error.code === "unknown-method") return this.#parts.hasClosed(owner).catch(() => false);
    return error.code === "not-a-member" || error.code === "member-left";
  }

  #ended(call: RoutedCall): void {
    this.#routes.ended(call);
    if (call.route) this.#advance(call.route);
    else this.#parts.conditions.changed();
  }

  #hold(call: RoutedCall, route: KeyRoute): Promise<unknown> {
    const { method, options: { signal } = {} } = call;
    if (signal?.aborted) return Promise.reject(abortError(`"${method}"`, signal));
    return new Promise((resolve) => {
      const giveUp = (error: MusterError): void => {
        held.settle(Promise.reject(error));
        this.#advance(route);
      };
      const cancel = this.#parts.clock.after(this.#timeLeft(call), () => giveUp(this.#timedOut(method)));
      const unlisten = onAbort(signal, () => giveUp(abortError(`"${method}"`, signal!)));
      const held: HeldCall = {
        call,
        settle: (outcome) => {
          cancel();
          unlisten();
          route.waiting.delete(held);
          if (route.waiting.size === 0) this.#held.delete(route);
          this.#waiting--;
          resolve(outcome);
        },
      };
      route.waiting.add(held);
      this.#held.add(route);
      this.#waiting++;
    });
  }

  #advanceAll(): void {
    for (const route of [...this.#held]) {
      route.returned = false;
      this.#advance(route);
    }
  }

  /** Sends or fails what waits, if it can. */
  #advance(route: KeyRoute): void {
    if (route.waiting.size > 0) this.#flush(route);
    this.#routes.tidy(route);
    this.#parts.conditions.changed();
  }

  #flush(route: KeyRoute): void {
    const obstacle = this.#obstacle();
    if (!obstacle && route.returned && !this.#retry.isSet) this.#retry.set(RETRY_MS);
    const owner = route.underWay === 0 && !route.returned ? this.#destination(route) : undefined;
    if (!obstacle && !owner) return;
    for (const { call, settle } of [...route.waiting].sort((a, b) => a.call.serial - b.call.serial)) {
      const timeout = this.#timeLeft(call);
      if (obstacle || timeout === 0) settle(Promise.reject(obstacle ?? this.#timedOut(call.method)));
      else settle(this.#send(call, owner!, { ...call.options, timeout }));
    }
  }

  #obstacle(): MusterError | undefined {
    if (this.#stopped) return new MusterError(this.#stopped.code, this.#stopped.message);
    const { view } = this.#parts.scope;
    return view.primary ? undefined : noQuorumFor(this.#parts.name, view);
  }

  #timeLeft({ madeAt, options }: RoutedCall): number {
    const { scope, clock } = this.#parts;
    return Math.max(madeAt + (options?.timeout ?? scope.timeouts.call) - clock.now(), 0);
  }

  #timedOut(method: string): MusterError {
    const { name, replica } = this.#parts;
    const remedy = replica.table.hosts.size === 0
      ? `no member hosts the actors "${name}": start one with "handlers"`
      : `its key was between owners: allow more with "timeout"`;
    return new MusterError("timeout", `"${method}" did not run in time, since ${remedy}`);
  }
}
