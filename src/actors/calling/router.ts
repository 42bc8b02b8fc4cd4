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
import type { Encoding } from "../../wire/message.ts";
import type { Conditions } from "../common/conditions.ts";
import { isMoved, noQuorumFor, unwrapRefusal } from "../common/failures.ts";
import type { ActorRequest } from "../common/protocol.ts";
import { SingleTimer } from "../common/timer.ts";
import type { TableReplica } from "../placement/replica.ts";

/** How many calls may wait for their keys to have an owner. */
export const MOST_WAITING = 100_000;
/** After this long, a call that came back is sent again although the table is the same. */
const RETRY_MS = 100;

/** A call, with its input encoded. */
export interface OutgoingCall {
  readonly key: string;
  readonly method: string;
  readonly encoding: Encoding;
  readonly input: Uint8Array;
  readonly origin: string;
  readonly options: CallOptions | undefined;
}

interface RoutedCall {
  readonly call: OutgoingCall;
  readonly serial: number;
  readonly madeAt: number;
  resolve(value: unknown): void;
  reject(error: unknown): void;
}

/** This member's unanswered calls to one key. */
interface KeyRoute {
  readonly key: string;
  /** Where the calls that are under way went, and the table's version when the first of them did. */
  owner: string;
  version: number;
  underWay: number;
  /** Each with the function that stops its timer. */
  waiting: Map<RoutedCall, () => void> | undefined;
  /** Whether one has come back, and neither has the table changed nor `RETRY_MS` passed. */
  returned: boolean;
}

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
  readonly #routes = new Map<string, KeyRoute>();
  readonly #held = new Set<KeyRoute>();
  readonly #retry: SingleTimer;
  #members = new Map<string, Member>();
  #serial = 0;
  #waiting = 0;
  #stopped: MusterError | undefined;

  constructor(parts: RouterParts) {
    this.#parts = parts;
    this.#retry = new SingleTimer(parts.clock, () => this.tableChanged());
  }

  /** How many calls wait for an owner. */
  get waiting(): number {
    return this.#waiting;
  }

  /** Whether any call has been sent and not answered, or with `host` any to that one. */
  hasSent(host?: string): boolean {
    for (const { owner, underWay } of this.#routes.values()) if (underWay > 0 && owner === (host ?? owner)) return true;
    return false;
  }

  /** Absent while the key has no owner in the view. */
  ownerOf(key: string): Member | undefined {
    return this.#members.get(this.#parts.replica.table.placeOf(key).owner);
  }

  call(call: OutgoingCall): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const routed = { call, serial: ++this.#serial, madeAt: this.#parts.clock.now(), resolve, reject };
      const { key } = call;
      let route = this.#routes.get(key);
      if (!route) {
        this.#routes.set(key, route = { key, owner: "", version: 0, underWay: 0, waiting: undefined, returned: false });
      }
      const owner = route.waiting ? undefined : this.#destination(route);
      if (owner) return this.#send(route, routed, owner, call.options);
      if (this.#waiting < MOST_WAITING) this.#hold(route, routed);
      else reject(new MusterError("overloaded", `${MOST_WAITING} calls wait for their keys' owners: await some first`));
      this.#advance(route);
    });
  }

  viewChanged(): void {
    const { view } = this.#parts.scope;
    this.#members = new Map(view.primary ? view.members.map((member) => [member.id, member]) : []);
    this.tableChanged();
  }

  tableChanged(): void {
    for (const route of [...this.#held]) {
      route.returned = false;
      this.#advance(route);
    }
  }

  /** Fails the calls that wait. The scope fails those that are under way. */
  stop(reason: MusterError): void {
    this.#stopped = reason;
    this.#members.clear();
    this.#retry.cancel();
    this.tableChanged();
  }

  /** Where the next call can go without overtaking one that may yet come back. */
  #destination(route: KeyRoute): Member | undefined {
    const { owner, since } = this.#parts.replica.table.placeOf(route.key);
    return route.underWay > 0 && (owner !== route.owner || since > route.version)
      ? undefined
      : this.#members.get(owner);
  }

  #send(route: KeyRoute, routed: RoutedCall, owner: Member, options: CallOptions | undefined): void {
    const { scope, replica: { table: { version } } } = this.#parts;
    const { key, method, encoding, input, origin } = routed.call;
    if (route.underWay++ === 0) {
      route.owner = owner.id;
      route.version = version;
    }
    scope.call(owner, method, [key, version, encoding, input, origin] satisfies ActorRequest, options).then((value) => {
      routed.resolve(value);
      this.#ended(route);
    }, async (error) => {
      if (await this.#missedOwner(error, owner)) {
        route.returned = version === this.#parts.replica.table.version;
        this.#hold(route, routed);
      } else routed.reject(unwrapRefusal(error, method));
      this.#ended(route);
    });
  }

  /** Whether a call failed only because it went to the wrong member. */
  #missedOwner(error: unknown, owner: Member): boolean | Promise<boolean> {
    if (isMoved(error)) return true;
    if (!(error instanceof MusterError) || error.delivered !== "no") return false;
    if (error.code === "unknown-method") return this.#parts.hasClosed(owner.id).catch(() => false);
    return error.code === "not-a-member" || error.code === "member-left";
  }

  #ended(route: KeyRoute): void {
    route.underWay--;
    this.#advance(route);
  }

  #hold(route: KeyRoute, routed: RoutedCall): void {
    const { options, method } = routed.call;
    const signal = options?.signal;
    if (signal?.aborted) return routed.reject(abortError(`"${method}"`, signal));
    const giveUp = (error: MusterError): void => {
      this.#release(route, routed);
      routed.reject(error);
      this.#advance(route);
    };
    const cancel = this.#parts.clock.after(this.#timeLeft(routed), () => giveUp(this.#timedOut(method)));
    const unlisten = onAbort(signal, () => giveUp(abortError(`"${method}"`, signal!)));
    (route.waiting ??= new Map()).set(routed, () => (cancel(), unlisten()));
    this.#held.add(route);
    this.#waiting++;
  }

  #release(route: KeyRoute, routed: RoutedCall): void {
    route.waiting!.get(routed)!();
    route.waiting!.delete(routed);
    this.#waiting--;
    if (route.waiting!.size > 0) return;
    route.waiting = undefined;
    this.#held.delete(route);
  }

  /** Sends or fails what waits, if it can, and forgets a route that is done. */
  #advance(route: KeyRoute): void {
    if (route.waiting) this.#flush(route, route.waiting);
    if (route.underWay > 0) return;
    if (!route.waiting) this.#routes.delete(route.key);
    this.#parts.conditions.changed();
  }

  #flush(route: KeyRoute, waiting: Map<RoutedCall, unknown>): void {
    const obstacle = this.#obstacle();
    if (!obstacle && route.returned && !this.#retry.isSet) this.#retry.set(RETRY_MS);
    const owner = route.underWay === 0 && !route.returned ? this.#destination(route) : undefined;
    if (!obstacle && !owner) return;
    for (const routed of [...waiting.keys()].sort((a, b) => a.serial - b.serial)) {
      this.#release(route, routed);
      const timeout = this.#timeLeft(routed);
      if (obstacle || timeout === 0) routed.reject(obstacle ?? this.#timedOut(routed.call.method));
      else this.#send(route, routed, owner!, { ...routed.call.options, timeout });
    }
  }

  #obstacle(): MusterError | undefined {
    if (this.#stopped) return new MusterError(this.#stopped.code, this.#stopped.message);
    const { view } = this.#parts.scope;
    return view.primary ? undefined : noQuorumFor(this.#parts.name, view);
  }

  #timeLeft({ madeAt, call }: RoutedCall): number {
    const { scope, clock } = this.#parts;
    return Math.max(madeAt + (call.options?.timeout ?? scope.timeouts.call) - clock.now(), 0);
  }

  #timedOut(method: string): MusterError {
    const { name, replica } = this.#parts;
    const remedy = replica.table.hosts.size === 0
      ? `no member hosts the actors "${name}": start one with "handlers"`
      : `its key was between owners: allow more with "timeout"`;
    return new MusterError("timeout", `"${method}" did not run in time, since ${remedy}`);
  }
}
