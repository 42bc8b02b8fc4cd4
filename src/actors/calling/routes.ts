/**
 * This member's unanswered calls. While the table stays the same, a key's calls all go one way, so they need only be in
 * a list. They are sorted into routes, by key, when that changes or one has to wait.
 */
import type { CallOptions } from "../../api/message.ts";

/** One call, until it is answered. */
export class RoutedCall {
  readonly key: string;
  readonly method: string;
  readonly request: Uint8Array;
  readonly options: CallOptions | undefined;
  readonly serial: number;
  readonly madeAt: number;
  /** Where it was last sent, and the table's version then. */
  owner = "";
  version = 0;
  /** Absent while it is in the list. */
  route: KeyRoute | undefined = undefined;
  earlier: RoutedCall | undefined = undefined;
  later: RoutedCall | undefined = undefined;

  constructor(
    key: string,
    method: string,
    request: Uint8Array,
    options: CallOptions | undefined,
    serial: number,
    madeAt: number,
  ) {
    this.key = key;
    this.method = method;
    this.request = request;
    this.options = options;
    this.serial = serial;
    this.madeAt = madeAt;
  }
}

/** A call that waits for its key's owner. */
export interface HeldCall {
  readonly call: RoutedCall;
  /** Stops its timer, and settles it as `outcome` does. */
  settle(outcome: Promise<unknown>): void;
}

/** The calls to one key. */
export interface KeyRoute {
  readonly key: string;
  /** Where the calls that are under way went, and the table's version when the first of them did. */
  owner: string;
  version: number;
  underWay: number;
  readonly waiting: Set<HeldCall>;
  /** Whether one has come back, and neither has the table changed nor some time passed. */
  returned: boolean;
}

export class Routes {
  readonly #routes = new Map<string, KeyRoute>();
  #latest: RoutedCall | undefined;

  get(key: string): KeyRoute | undefined {
    return this.#routes.size > 0 ? this.#routes.get(key) : undefined;
  }

  /** The key's route, with all its calls that are under way. */
  open(key: string): KeyRoute {
    this.sort();
    return this.#routeOf(key);
  }

  /** Forgets a route that has no calls. */
  tidy(route: KeyRoute): void {
    if (route.underWay === 0 && route.waiting.size === 0) this.#routes.delete(route.key);
  }

  /** Notes a call that has been sent: in its route if it has one. */
  sent(call: RoutedCall): void {
    if (call.route) return this.#count(call, call.route);
    if (this.#latest) this.#latest.later = call;
    call.earlier = this.#latest;
    this.#latest = call;
  }

  ended(call: RoutedCall): void {
    const { route, earlier, later } = call;
    if (route) return void route.underWay--;
    if (earlier) earlier.later = later;
    if (later) later.earlier = earlier;
    else this.#latest = earlier;
    call.earlier = call.later = undefined;
  }

  /** Moves the calls of the list into their routes. */
  sort(): void {
    for (let call = this.#latest; call; call = this.#latest) {
      this.ended(call);
      this.#count(call, call.route = this.#routeOf(call.key));
    }
  }

  /** Whether any call is under way, or with `host` any to that one. */
  hasSent(host?: string): boolean {
    for (let call = this.#latest; call; call = call.earlier) if (call.owner === (host ?? call.owner)) return true;
    for (const { owner, underWay } of this.#routes.values()) if (underWay > 0 && owner === (host ?? owner)) return true;
    return false;
  }

  #routeOf(key: string): KeyRoute {
    let route = this.#routes.get(key);
    if (!route) {
      this.#routes.set(key, route = { key, owner: "", version: 0, underWay: 0, waiting: new Set(), returned: false });
    }
    return route;
  }

  #count({ owner, version }: RoutedCall, route: KeyRoute): void {
    if (route.underWay++ > 0) return;
    route.owner = owner;
    route.version = version;
  }
}
