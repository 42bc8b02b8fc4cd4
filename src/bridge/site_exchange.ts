/**
 * The exchange between this site's master and one other site, for one epoch. Links may lose any packet, so this is
 * where delivery becomes reliable: it pings, sends the backlog, acknowledges what every member here has, and gives up
 * what has waited too long.
 */
import type { Member } from "../api/member.ts";
import type { Backlog, GatewayHost, ParcelRange, Positions } from "../channel/gateway.ts";
import { InboundParcels } from "./inbound.ts";
import type { PacketRouter } from "./link/router.ts";
import type { BridgeSettings } from "./options.ts";
import { OutboundParcels, WINDOW_BYTES } from "./outbound.ts";
import { encodeSiteMessage, type SiteMessage } from "./site_message.ts";

const MESSAGE_BYTES = 128 * 1024;
/** Progress waits this long for more of it, or for parcels to travel with. */
const REPLY_DELAY_MS = 20;
const BEATS_TO_DOWN = 5;
/** How often a site that owes acknowledgements is looked at, for what must be sent again or given up. */
const REVIEW_MS = 100;
/** A full window, and enough to fill it again. More would cross no sooner, and every candidate would hold it. */
const THROTTLE_BYTES = WINDOW_BYTES + 4 * 1024 * 1024;
/** Senders are slowed for a site that has acknowledged something this recently, and answers its pings. */
const LONGEST_THROTTLE_MS = 15_000;
const KNOWN_EPOCHS = 8;
/** Hubs are billed by the request. After this long without a message, a site beyond one is pinged only after a rest. */
const IDLE_MS = 10_000;
const REST_MS = 38_000;

/** A gateway's counters for one site. */
export interface SiteCounters {
  sentBytes: number;
  resentBytes: number;
  receivedBytes: number;
}

/** What the exchanges of one epoch share. */
export interface ExchangeContext {
  readonly gatewayHost: GatewayHost;
  readonly router: PacketRouter;
  readonly settings: BridgeSettings;
}

export class SiteExchange {
  readonly site: string;
  readonly inbound: InboundParcels;
  /** Whether the site has answered within `timeouts.down`. Parcels are sent only then. */
  up: boolean;
  readonly #context: ExchangeContext;
  readonly #epoch: string;
  readonly #backlog: Backlog;
  readonly #outbound: OutboundParcels;
  readonly #counts: SiteCounters;
  readonly #beatMs: number;
  /** The far epochs that have been seen. Two masters there take turns, and neither must look new each time. */
  readonly #farEpochs: string[] = [];
  readonly #mayRest: boolean;
  /** When the site last answered, or a rest ended: silence before that says nothing. */
  #answeredAt: number;
  #activeAt: number;
  /** When the site is next to be pinged if it is idle. */
  #restsUntil = -Infinity;
  #resting = false;
  #progressAt: number;
  #pingAt = -Infinity;
  #replyAt = Infinity;
  /** Parcels are being given up. Until their senders are sure to hear of that, the site must not skip them. */
  #givingUp = false;

  constructor(site: string, context: ExchangeContext, counts: SiteCounters) {
    const { gatewayHost, settings } = context;
    this.site = site;
    this.#context = context;
    this.#counts = counts;
    this.#epoch = gatewayHost.epoch;
    this.#backlog = gatewayHost.backlogs.get(site)!;
    this.#outbound = new OutboundParcels(this.#backlog, counts);
    this.inbound = new InboundParcels((origin) => gatewayHost.markOf(site, origin));
    this.#beatMs = settings.downMs / BEATS_TO_DOWN;
    this.up = gatewayHost.up.has(site);
    this.#answeredAt = this.#progressAt = this.#activeAt = gatewayHost.clock.now();
    const { via } = settings.table.sites.find(({ name }) => name === site) ?? {};
    this.#mayRest = settings.rests && via !== undefined && !gatewayHost.backlogs.has(via);
  }

  /** Whether the site is slower than this one sends, so that senders should wait rather than lose messages. */
  isBehind(now: number): boolean {
    const limitBytes = Math.min(this.#context.settings.table.backlogBytes / 2, THROTTLE_BYTES);
    return this.#backlog.bytes > limitBytes && this.#isWorking(now);
  }

  receive({ term, runs = [], ping, progress, minority = [] }: SiteMessage, now: number): void {
    if (!this.#farEpochs.includes(term)) {
      if (this.#farEpochs.push(term) > KNOWN_EPOCHS) this.#farEpochs.shift();
      if (this.#farEpochs.length > 1) this.#outbound.rewind();
      if (!this.up && !progress) this.#pingAt = now;
    }
    if (progress) {
      if (!this.up) this.#progressAt = now;
      this.up = true;
      this.#answeredAt = now;
      // One of the two waits longer, so that the other's ping serves both.
      this.#restsUntil = now + REST_MS + (this.site < this.#context.settings.table.home ? 2 * this.#beatMs : 0);
      const acknowledged = this.#outbound.receive(progress, now);
      if (acknowledged.length > 0) {
        this.#progressAt = now;
        this.#trim(acknowledged, minority);
      }
    }
    for (const run of runs) {
      this.#activeAt = now;
      for (const { length } of run.parcels) this.#counts.receivedBytes += length;
      this.inbound.receive(run, now);
    }
    if (ping) this.write({ progress: this.inbound.report(ping) });
  }

  /** Does what is due, and returns when it must be called again. `resume` is called if that has to be sooner. */
  poll(now: number, resume: () => void): number {
    const { router, settings } = this.#context;
    if (this.#backlog.bytes > 0) this.#activeAt = now;
    const wasResting = this.#resting;
    if (wasResting) this.#answeredAt = now;
    this.#resting = this.#mayRest && this.up && now - this.#activeAt >= IDLE_MS && now < this.#restsUntil &&
      now - this.#answeredAt < 2 * this.#beatMs;
    if (this.up && now - this.#answeredAt >= settings.downMs) {
      this.up = false;
      this.#outbound.rewind();
    }
    if (this.#backlog.bytes === 0) this.#progressAt = now;
    this.#outbound.review(now);
    this.inbound.expire(now);
    this.#giveUp(now, resume);
    while (this.up && !this.#givingUp && !router.isBusy(this.site)) {
      const runs = this.#outbound.take(MESSAGE_BYTES, now);
      if (runs.length === 0) break;
      this.write({ runs, progress: this.inbound.owes ? this.inbound.report() : undefined });
    }
    this.#replyAt = this.inbound.owes ? Math.min(this.#replyAt, now + REPLY_DELAY_MS) : Infinity;
    if (now >= this.#replyAt) {
      this.#replyAt = Infinity;
      this.write({ progress: this.inbound.report() });
    }
    if (this.#resting) return Math.min(this.#restsUntil, this.#replyAt);
    if (now >= this.#pingAt) {
      this.#pingAt = now + this.#beatMs;
      this.write({ ping: this.#outbound.awaited, progress: wasResting ? this.inbound.report() : undefined });
    }
    return Math.min(this.#pingAt, this.#replyAt, this.up && this.#backlog.bytes > 0 ? now + REVIEW_MS : Infinity);
  }

  sendLoose(origin: Member, parcel: Uint8Array): void {
    if (!this.up || this.#context.router.isBusy(this.site)) return;
    this.#counts.sentBytes += parcel.length;
    this.write({ runs: [{ origin, after: 0, parcels: [parcel] }] });
  }

  write(message: Omit<SiteMessage, "term">): void {
    const { router, gatewayHost } = this.#context;
    const ranges = message.progress?.map(([id]) => gatewayHost.minorityOf(this.site, id)).filter((range) =>
      range !== undefined
    );
    const minority = ranges?.length ? ranges : undefined;
    router.send(this.site, encodeSiteMessage({ term: this.#epoch, ...message, minority }));
  }

  /** The master did not run for a while, so the site's silence says nothing. */
  discountStall(ms: number): void {
    this.#answeredAt += ms;
    this.#progressAt += ms;
  }

  /** What only a minority got is given up, so that its senders are told. */
  #trim(acknowledged: Positions, minority: readonly ParcelRange[]): void {
    const { gatewayHost } = this.#context;
    const acks = new Map(acknowledged);
    for (const [id, after, last] of minority) {
      const upTo = Math.min(acks.get(id) ?? 0, last);
      const oldest = this.#backlog.streams.get(id)?.entries.peek()?.number ?? Infinity;
      if (upTo <= after || upTo < oldest) continue;
      gatewayHost.trim(this.site, [[id, after]]);
      gatewayHost.trim(this.site, [[id, upTo]], "that site was split, and only its smaller side got it");
    }
    gatewayHost.trim(this.site, acknowledged);
  }

  #isWorking(now: number): boolean {
    return this.up && now - this.#answeredAt < 2 * this.#beatMs && now - this.#progressAt < LONGEST_THROTTLE_MS;
  }

  /** While the site works, the throttle bounds the backlog and only its age counts. */
  #giveUp(now: number, resume: () => void): void {
    const { gatewayHost, settings: { table: { holdMs, backlogBytes } } } = this.#context;
    const limitBytes = this.#isWorking(now) ? Infinity : backlogBytes;
    const full = this.#backlog.bytes > limitBytes;
    if (this.#givingUp || (!full && this.#backlog.oldest >= now - holdMs)) return;
    const reason = full
      ? `more than "limits.backlogBytes" (${backlogBytes}) waited for it`
      : `it did not acknowledge within "timeouts.hold" (${holdMs} ms)`;
    this.#givingUp = true;
    gatewayHost.trim(this.site, this.#backlog.overdue(now - holdMs, limitBytes), reason);
    gatewayHost.confirm(() => {
      this.#givingUp = false;
      this.#outbound.rewind();
      resume();
    });
  }
}
