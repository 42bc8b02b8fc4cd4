/** A gateway's place in one connection. */
import type { Member, View } from "../../api/member.ts";
import type { Clock } from "../../base/adapter.ts";
import type { MusterError } from "../../base/errors.ts";
import { Mode } from "../../wire/bundle.ts";
import { readUint } from "../../wire/frame.ts";
import type { FeatureParts } from "../feature.ts";
import type { Backlog } from "./backlog.ts";
import type { Confirmations } from "./confirmations.ts";
import type { ParcelRange, Positions, Tell } from "./control.ts";
import type { Gateway, GatewayHooks, GatewayHost } from "./gateway.ts";
import type { Handover } from "./handover.ts";
import { markKey, type SiteIngress } from "./ingress.ts";
import type { OwnGateway, SiteState } from "./site_state.ts";
import type { Candidacy } from "./table.ts";

const DRAIN_STEP_MS = 10;
/** For this long a new gateway that closes takes a site that it has not heard from to be up. */
const FIRST_CONTACT_MS = 3000;
/** How long a gateway that closes stays only to acknowledge what it has received. */
const LINGER_MS = 1000;

export interface LocalGatewayParts
  extends Pick<FeatureParts, "clock" | "limits" | "connection" | "roster" | "outbox" | "inbox" | "credit"> {
  readonly state: SiteState;
  readonly ingress: SiteIngress;
  readonly handover: Pick<Handover, "holdsAll">;
  readonly confirmations: Pick<Confirmations, "request">;
  readonly tell: Tell;
  readonly randomBytes: (length: number) => Uint8Array;
}

export class LocalGateway implements GatewayHost, OwnGateway {
  readonly self: Member;
  readonly clock: Clock;
  readonly messageBytes: number;
  readonly candidacy: Candidacy;
  readonly hooks: GatewayHooks;
  /** Whether a cut has made it a candidate. */
  listed = false;
  closing = false;
  throttled = false;
  readonly #parts: LocalGatewayParts;
  readonly #startedAt: number;

  constructor(parts: LocalGatewayParts, gateway: Gateway) {
    this.#parts = parts;
    this.self = parts.roster.self;
    this.clock = parts.clock;
    this.messageBytes = parts.limits.messageBytes;
    this.candidacy = { serial: parts.outbox.nextNumber(), table: gateway.table };
    this.#startedAt = this.clock.now();
    this.hooks = gateway.start(this);
  }

  get view(): View | undefined {
    return this.#parts.roster.view;
  }

  get epoch(): string {
    return this.#parts.state.epoch;
  }

  get master(): Member | undefined {
    const [master] = this.#parts.state.candidates;
    // Until the next cut, this member's entry is that of a bridge which it ran before.
    return master === this.self && !this.listed ? undefined : master;
  }

  get leading(): boolean {
    return this.master === this.self && this.#parts.handover.holdsAll;
  }

  get up(): ReadonlySet<string> {
    return this.#parts.state.up;
  }

  get backlogs(): ReadonlyMap<string, Backlog> {
    return this.#parts.state.backlogs;
  }

  get open(): boolean {
    return this.#parts.outbox.isOpen(this.#parts.ingress.window);
  }

  random(): number {
    return readUint(this.#parts.randomBytes(4), 0, 4) / 2 ** 32;
  }

  markOf(site: string, origin: string): number {
    return this.#parts.ingress.settled(markKey(site, origin));
  }

  minorityOf(site: string, origin: string): ParcelRange | undefined {
    const range = this.#parts.ingress.minority.rangeOf(markKey(site, origin));
    return range && [origin, range[1], range[2]];
  }

  /** As an empty send, so that a member which consumes nothing is evicted, as it would be for any sender. */
  async opening(): Promise<void> {
    const { outbox, ingress } = this.#parts;
    await outbox.post(ingress.window, Mode.fifo, [])?.catch(() => this.#step());
  }

  multicastRemote(origin: Member, parcel: Uint8Array): void {
    this.#parts.ingress.multicast(origin, parcel);
  }

  confirm(confirmed: () => void): void {
    this.#parts.confirmations.request(confirmed);
  }

  trim(site: string, upTo: Positions, lost?: string): void {
    this.#parts.tell({ type: "trim", site, upTo, lost });
  }

  announce(up: readonly string[]): void {
    this.#parts.tell({ type: "status", up });
  }

  throttle(on: boolean): void {
    if (this.throttled && !on) this.#parts.credit.release();
    this.throttled = on;
  }

  fail(cause: unknown): void {
    this.#parts.connection.fail(cause);
  }

  report(error: MusterError): void {
    this.#parts.inbox.announceError(error);
  }

  /** Resolves with whether another candidate holds the backlog, once one does or there is nothing more to wait for. */
  async drain(deadline: number, signal?: AbortSignal): Promise<boolean> {
    const { clock, connection, state, confirmations } = this.#parts;
    let hasSuccessor = false;
    let askedIn: string | undefined;
    /** By then everything that this member sent before it began to close was in the backlog. */
    let flushedAt: number | undefined;
    this.closing = true;
    while (this.view && !connection.stopped && state.gateway === this && !signal?.aborted && clock.now() < deadline) {
      if (hasSuccessor || (flushedAt !== undefined && this.#isDrained(flushedAt))) break;
      if (askedIn !== this.epoch) {
        askedIn = this.epoch;
        confirmations.request((found) => {
          hasSuccessor = found;
          askedIn = undefined;
          flushedAt ??= clock.now();
        });
      }
      await this.#step();
    }
    return hasSuccessor;
  }

  #isDrained(flushedAt: number): boolean {
    const now = this.clock.now();
    if (!this.#parts.handover.holdsAll || (!this.hooks.settled && now < flushedAt + LINGER_MS)) return false;
    const hopeful = now < this.#startedAt + FIRST_CONTACT_MS;
    return [...this.backlogs].every(([site, { oldest }]) => oldest > flushedAt || !(hopeful || this.up.has(site)));
  }

  #step(): Promise<void> {
    return new Promise((resolve) => this.clock.after(DRAIN_STEP_MS, resolve));
  }
}
