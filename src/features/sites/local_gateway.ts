import type { Member, View } from "../../api/member.ts";
import type { Clock } from "../../base/adapter.ts";
import type { MusterError } from "../../base/errors.ts";
import type { Session } from "../../channel/session.ts";
import { Mode } from "../../wire/bundle.ts";
import { readUint } from "../../wire/frame.ts";
import type { Backlog } from "./backlog.ts";
import type { ParcelRange, Positions } from "./control.ts";
import type { Gateway, GatewayHooks, GatewayHost } from "./gateway.ts";
import { markKey } from "./ingress.ts";
import type { Candidacy } from "./table.ts";

const DRAIN_STEP_MS = 10;
/** For this long a new gateway that closes takes a site that it has not heard from to be up. */
const FIRST_CONTACT_MS = 3000;
/** How long a gateway that closes stays only to acknowledge what it has received. */
const LINGER_MS = 1000;

/** A gateway's place in one connection. */
export class LocalGateway implements GatewayHost {
  readonly self: Member;
  readonly clock: Clock;
  readonly messageBytes: number;
  readonly candidacy: Candidacy;
  readonly hooks: GatewayHooks;
  /** Whether a cut has made it a candidate. */
  listed = false;
  closing = false;
  throttled = false;
  readonly #session: Session;
  readonly #startedAt: number;

  constructor(session: Session, gateway: Gateway) {
    this.#session = session;
    this.self = session.self;
    this.clock = session.clock;
    this.messageBytes = session.settings.limits.messageBytes;
    this.candidacy = { serial: session.outbox.nextNumber(), table: gateway.table };
    this.#startedAt = this.clock.now();
    this.hooks = gateway.start(this);
  }

  get view(): View | undefined {
    return this.#session.roster.view;
  }

  get epoch(): string {
    return this.#session.sites.epoch;
  }

  get master(): Member | undefined {
    const [master] = this.#session.sites.candidates;
    // Until the next cut, this member's entry is that of a bridge which it ran before.
    return master === this.self && !this.listed ? undefined : master;
  }

  get leading(): boolean {
    return this.master === this.self && this.#session.sites.holdsAll;
  }

  get up(): ReadonlySet<string> {
    return this.#session.sites.up;
  }

  get backlogs(): ReadonlyMap<string, Backlog> {
    return this.#session.sites.backlogs;
  }

  get open(): boolean {
    return this.#session.outbox.isOpen(this.#session.sites.ingress.window);
  }

  random(): number {
    return readUint(this.#session.adapter.randomBytes(4), 0, 4) / 2 ** 32;
  }

  markOf(site: string, origin: string): number {
    return this.#session.sites.ingress.settled(markKey(site, origin));
  }

  minorityOf(site: string, origin: string): ParcelRange | undefined {
    const range = this.#session.sites.ingress.minority.rangeOf(markKey(site, origin));
    return range && [origin, range[1], range[2]];
  }

  /** As an empty send, so that a member which consumes nothing is evicted, as it would be for any sender. */
  async opening(): Promise<void> {
    const { outbox, sites } = this.#session;
    await outbox.post(sites.ingress.window, Mode.fifo, [])?.catch(() => this.#step());
  }

  multicastRemote(origin: Member, parcel: Uint8Array): void {
    this.#session.sites.ingress.multicast(origin, parcel);
  }

  confirm(confirmed: () => void): void {
    this.#session.sites.confirmations.request(confirmed);
  }

  trim(site: string, upTo: Positions, lost?: string): void {
    this.#session.sites.tell({ type: "trim", site, upTo, lost });
  }

  announce(up: readonly string[]): void {
    this.#session.sites.tell({ type: "status", up });
  }

  throttle(on: boolean): void {
    if (this.throttled && !on) this.#session.credit.release();
    this.throttled = on;
  }

  report(error: MusterError): void {
    this.#session.inbox.announceError(error);
  }

  /** Resolves with whether another candidate holds the backlog, once one does or there is nothing more to wait for. */
  async drain(deadline: number, signal?: AbortSignal): Promise<boolean> {
    const session = this.#session;
    const { clock, sites } = session;
    let heir = false;
    let askedIn: string | undefined;
    /** By then everything that this member sent before it began to close was in the backlog. */
    let flushedAt: number | undefined;
    this.closing = true;
    while (this.view && !session.stopped && sites.gatewayHost === this && !signal?.aborted && clock.now() < deadline) {
      if (heir || (flushedAt !== undefined && this.#isDrained(flushedAt))) break;
      if (askedIn !== this.epoch) {
        askedIn = this.epoch;
        sites.confirmations.request((found) => {
          heir = found;
          askedIn = undefined;
          flushedAt ??= clock.now();
        });
      }
      await this.#step();
    }
    return heir;
  }

  #isDrained(flushedAt: number): boolean {
    const now = this.clock.now();
    if (!this.#session.sites.holdsAll || (!this.hooks.settled && now < flushedAt + LINGER_MS)) return false;
    const hopeful = now < this.#startedAt + FIRST_CONTACT_MS;
    return [...this.backlogs].every(([site, { oldest }]) => oldest > flushedAt || !(hopeful || this.up.has(site)));
  }

  #step(): Promise<void> {
    return new Promise((resolve) => this.clock.after(DRAIN_STEP_MS, resolve));
  }
}
