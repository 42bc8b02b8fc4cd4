/**
 * One member's time as site master, within one epoch. Nothing in it outlives it: the next one starts from the backlog
 * and the marks, which all candidates share.
 *
 * It works in turns. Each multicasts what has come from other sites, asks the members to confirm it, and lets every
 * exchange do what is due.
 */
import { type ExchangeContext, type SiteCounters, SiteExchange } from "./site_exchange.ts";

/** A timer that is this late shows that the process did not run. */
const LATE_MS = 250;

export class MasterEpoch {
  readonly exchanges: ReadonlyMap<string, SiteExchange>;
  readonly #context: ExchangeContext;
  #announced: string | undefined;
  #confirming = false;
  #awaitsCredit = false;
  #scheduled = false;
  #over = false;
  #timerAt = Infinity;
  #cancelTimer: (() => void) | undefined;

  constructor(context: ExchangeContext, countsOf: (site: string) => SiteCounters) {
    this.#context = context;
    const sites = [...context.gatewayHost.backlogs.keys()];
    this.exchanges = new Map(sites.map((site) => [site, new SiteExchange(site, context, countsOf(site))]));
    this.wake();
  }

  /** Whether all that has come from other sites has been acknowledged to them. */
  get settled(): boolean {
    const { router } = this.#context;
    return !this.#confirming && !this.#scheduled && [...this.exchanges.values()].every(({ site, up, inbound }) => {
      return !inbound.hasReady && !inbound.owes && (!up || router.isIdle(site));
    });
  }

  /** Asks for a turn. All that happens in one turn of the event loop shares its messages. */
  readonly wake = (): void => {
    if (this.#scheduled || this.#over) return;
    this.#scheduled = true;
    this.#context.gatewayHost.clock.defer(() => {
      this.#scheduled = false;
      if (!this.#over) this.#turn();
    });
  };

  end(): void {
    this.#over = true;
    this.#cancelTimer?.();
    this.#context.gatewayHost.throttle(false);
  }

  #turn(): void {
    const { gatewayHost } = this.#context;
    const now = gatewayHost.clock.now();
    const exchanges = [...this.exchanges.values()];
    if (now > this.#timerAt + LATE_MS) {
      for (const exchange of exchanges) exchange.discountStall(now - this.#timerAt);
    }
    if (now >= this.#timerAt) this.#timerAt = Infinity;
    this.#multicastReady(exchanges);
    this.#confirm(exchanges);
    const deadline = Math.min(...exchanges.map((exchange) => exchange.poll(now, this.wake)));
    gatewayHost.throttle(exchanges.some((exchange) => exchange.isBehind(now)));
    const up = exchanges.filter(({ up }) => up).map(({ site }) => site);
    // Also at the start of an epoch, for the members that have just joined.
    if (this.#announced !== (this.#announced = JSON.stringify(up))) gatewayHost.announce(up);
    if (deadline >= this.#timerAt) return;
    this.#cancelTimer?.();
    this.#timerAt = deadline;
    this.#cancelTimer = gatewayHost.clock.after(Math.ceil(deadline - now), () => {
      this.#timerAt = Math.min(this.#timerAt, gatewayHost.clock.now());
      this.wake();
    });
  }

  /** The sites take turns, so that a busy one holds up no other. */
  #multicastReady(exchanges: readonly SiteExchange[]): void {
    const { gatewayHost } = this.#context;
    for (let waiting; (waiting = exchanges.filter(({ inbound }) => inbound.hasReady)).length > 0;) {
      if (!gatewayHost.open) return this.#awaitCredit();
      for (const { inbound } of waiting) {
        const { origin, parcel } = inbound.pass();
        gatewayHost.multicastRemote(origin, parcel);
      }
    }
  }

  #awaitCredit(): void {
    if (this.#awaitsCredit) return;
    this.#awaitsCredit = true;
    this.#context.gatewayHost.opening().then(() => {
      this.#awaitsCredit = false;
      this.wake();
    }).catch((cause) => this.#context.gatewayHost.fail(cause));
  }

  #confirm(exchanges: readonly SiteExchange[]): void {
    if (this.#confirming) return;
    const checkpoints = exchanges.flatMap(({ inbound }) => inbound.checkpoint() ?? []);
    if (checkpoints.length === 0) return;
    this.#confirming = true;
    this.#context.gatewayHost.confirm(() => {
      this.#confirming = false;
      for (const reached of checkpoints) reached();
      this.wake();
    });
  }
}
