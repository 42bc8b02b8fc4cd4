/** Says who a request is from and what it may do, and takes that back again at every gateway. */
import type { Channel } from "../../channel/channel.ts";
import type { Scope } from "../../channel/scope.ts";
import { checkName } from "../../base/checks.ts";
import { MusterError, reasonOf } from "../../base/errors.ts";
import { HttpError } from "../../http/http_error.ts";
import { bearerOf, isOneOf } from "../../http/token.ts";
import { type ClientsSettings, type Rights, userGrantSchema } from "./clients_option.ts";
import { screen } from "./origins.ts";
import { type Usage, Usages } from "./usage.ts";

/** Below the 8 s that a client waits by default. */
const AUTHORIZE_MS = 5000;
const MOST_AUTHORIZING = 4096;
const REPORT_EVERY_MS = 10_000;

/** What one request may do. */
export interface Permit {
  readonly id: string;
  readonly rights: Rights;
  readonly usage: Usage;
  /** On the channel's clock. */
  readonly endsAt: number;
  /** Throws if the grant has expired or been revoked since the request came. */
  check(): void;
}

export interface AccessParts {
  readonly channel: Channel;
  /** Milliseconds since 1970. */
  readonly dateNow: () => number;
  /** Throws unless the gateway is in its group. */
  readonly checkServing: () => void;
  readonly report: (error: MusterError) => void;
}

export class Access {
  readonly #settings: ClientsSettings;
  readonly #parts: AccessParts;
  readonly #grants: Usages;
  readonly #users: Usages;
  /** Carries revocations. Absent without `authorize`. */
  readonly #scope: Scope | undefined;
  /** For each request that is under way, who has been revoked since it came: `authorize` may have read the old rights. */
  readonly #underWay = new Set<Set<string>>();
  #authorizing = 0;
  #quietUntil = -Infinity;

  constructor(settings: ClientsSettings, parts: AccessParts) {
    const { requests, subscriptions, rate, burst } = settings.limits;
    const usages = (most: number, perSecond: number) =>
      new Usages({ requests, subscriptions: most, rate: perSecond, burst: burst ?? Math.ceil(10 * perSecond) });
    this.#settings = settings;
    this.#parts = parts;
    this.#grants = usages(subscriptions ?? 4096, rate ?? Infinity);
    this.#users = usages(subscriptions ?? 256, rate ?? 100);
    this.#scope = settings.authorize && parts.channel.scope("$edge-users");
    this.#scope?.on("revoke", ({ data }) => this.#revokeHere(String(data)));
  }

  /** Runs `serve` if the request is allowed and within its limits. Otherwise it throws. */
  async admit<T>(request: Request, serve: (permit: Permit) => Promise<T>): Promise<T> {
    const revoked = new Set<string>();
    let permit: Permit | undefined;
    try {
      permit = this.#byToken(request);
      if (!permit) {
        this.#underWay.add(revoked);
        permit = await this.#byAuthorize(request, revoked);
      }
      return await serve(permit);
    } finally {
      this.#underWay.delete(revoked);
      permit?.usage.finish();
    }
  }

  async revoke(id: string): Promise<void> {
    if (!this.#scope) throw new TypeError(`"revoke" is for a bridge that has "clients.authorize"`);
    checkName("user", id);
    this.#revokeHere(id);
    const results = await this.#scope.send("revoke", id, { local: false, ack: "received" });
    // One that the group has lost may be alive, and still serve the user.
    const late = results.find(({ status }) => status === "timeout" || status === "left");
    if (!late) return;
    const message =
      `${late.member.name} has not confirmed the revocation, and may still serve that user: revoke again once it is back`;
    throw new MusterError("timeout", message, { delivered: "maybe" });
  }

  close(): void {
    this.#scope?.close();
  }

  #revokeHere(id: string): void {
    for (const revoked of this.#underWay) revoked.add(id);
    for (const subscriber of this.#users.find(id)?.subscribers ?? []) subscriber.expire();
  }

  /** Gives nothing if the request is one for `authorize`. */
  #byToken(request: Request): Permit | undefined {
    const { grants, authorize } = this.#settings;
    if (authorize && !/^Bearer +\S+$/i.test(request.headers.get("authorization") ?? "")) return undefined;
    const presented = bearerOf(request);
    const [match] = Object.entries(grants).filter(([, { token }]) => isOneOf(presented, [token].flat()));
    if (!match && authorize) return undefined;
    if (!match) throw new HttpError(401, "The bearer token is not that of any client here");
    const [id, rights] = match;
    this.#parts.checkServing();
    return { id, rights, usage: this.#grants.start(id, this.#parts.channel.clock.now()), endsAt: Infinity, check() {} };
  }

  async #byAuthorize(request: Request, revoked: ReadonlySet<string>): Promise<Permit> {
    const { channel, dateNow, checkServing } = this.#parts;
    const screened = screen(request, this.#settings.origins);
    checkServing();
    const { clock } = channel;
    const result = await this.#authorize(screened);
    if (!result) throw new HttpError(401, "The request is not that of a user who is logged in");
    const { data: grant, error } = userGrantSchema.safeParse(result);
    if (!grant) throw this.#failed(`returned a wrong "${error.issues[0].path.join(".")}": ${error.issues[0].message}`);
    const { id, expiresAt = Infinity } = grant;
    const endsAt = clock.now() + (Number(expiresAt) - dateNow());
    const check = (): void => {
      if (revoked.has(id)) throw new HttpError(503, "The user's grant was revoked as the request came: try again");
      if (clock.now() >= endsAt) throw new HttpError(401, `The grant's "expiresAt", in ms since 1970, has passed`);
    };
    checkServing();
    return { id, rights: grant, usage: this.#users.start(id, clock.now()), endsAt, check };
  }

  async #authorize(request: Request): Promise<unknown> {
    if (this.#authorizing >= MOST_AUTHORIZING) {
      throw new MusterError("overloaded", `${MOST_AUTHORIZING} requests already wait for "authorize": try again`);
    }
    let cancelTimer: (() => void) | undefined;
    this.#authorizing++;
    try {
      return await new Promise((resolve, reject) => {
        cancelTimer = this.#parts.channel.clock.after(AUTHORIZE_MS, () => reject(`it took over ${AUTHORIZE_MS} ms`));
        Promise.resolve(this.#settings.authorize!(request)).then(resolve, reject);
      });
    } catch (cause) {
      throw this.#failed(`failed: ${reasonOf(cause)}`, cause);
    } finally {
      cancelTimer?.();
      this.#authorizing--;
    }
  }

  /** The cause is for the operator alone. The client may try again, since its user may well be in the right. */
  #failed(how: string, cause?: unknown): HttpError {
    const now = this.#parts.channel.clock.now();
    if (now >= this.#quietUntil) {
      this.#quietUntil = now + REPORT_EVERY_MS;
      this.#parts.report(new MusterError("handler-failed", `"clients.authorize" ${how}`, { cause }));
    }
    return new HttpError(503, "The gateway could not authorize the request: try again");
  }
}
