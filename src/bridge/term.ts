import { Conversation, type Counts, type TermContext } from "./conversation.ts";

/** A timer that is this late shows that the process did not run. */
const LATE_MS = 250;

/**
 * One member's time as site master, within one epoch. Nothing in it outlives it: the next term starts from the backlog
 * and the marks, which all candidates share.
 */
export class Term {
  readonly conversations: ReadonlyMap<string, Conversation>;
  readonly #context: TermContext;
  #announced: string | undefined;
  #confirming = false;
  #awaitsCredit = false;
  #scheduled = false;
  #over = false;
  #timerAt = Infinity;
  #cancelTimer: (() => void) | undefined;

  constructor(context: TermContext, countsOf: (site: string) => Counts) {
    this.#context = context;
    const sites = [...context.seat.backlogs.keys()];
    this.conversations = new Map(sites.map((site) => [site, new Conversation(site, context, countsOf(site))]));
    this.wake();
  }

  /** Whether all that has come from other sites has been acknowledged to them. */
  get settled(): boolean {
    const { router } = this.#context;
    return !this.#confirming && !this.#scheduled && [...this.conversations.values()].every(({ site, up, inbound }) => {
      return !inbound.hasReady && !inbound.owes && (!up || router.isIdle(site));
    });
  }

  /** Asks for a turn. All that happens in one turn of the event loop shares its letters. */
  readonly wake = (): void => {
    if (this.#scheduled || this.#over) return;
    this.#scheduled = true;
    this.#context.seat.clock.defer(() => {
      this.#scheduled = false;
      if (!this.#over) this.#turn();
    });
  };

  end(): void {
    this.#over = true;
    this.#cancelTimer?.();
    this.#context.seat.throttle(false);
  }

  #turn(): void {
    const { seat } = this.#context;
    const now = seat.clock.now();
    const conversations = [...this.conversations.values()];
    if (now > this.#timerAt + LATE_MS) {
      for (const conversation of conversations) conversation.excuse(now - this.#timerAt);
    }
    if (now >= this.#timerAt) this.#timerAt = Infinity;
    this.#bringIn(conversations);
    this.#confirm(conversations);
    const deadline = Math.min(...conversations.map((conversation) => conversation.poll(now, this.wake)));
    seat.throttle(conversations.some((conversation) => conversation.isBehind(now)));
    const up = conversations.filter(({ up }) => up).map(({ site }) => site);
    // Also at the start of a term, for the members that have just joined.
    if (this.#announced !== (this.#announced = JSON.stringify(up))) seat.announce(up);
    if (deadline >= this.#timerAt) return;
    this.#cancelTimer?.();
    this.#timerAt = deadline;
    this.#cancelTimer = seat.clock.after(Math.ceil(deadline - now), () => {
      this.#timerAt = Math.min(this.#timerAt, seat.clock.now());
      this.wake();
    });
  }

  /** The sites take turns, so that a busy one holds up no other. */
  #bringIn(conversations: readonly Conversation[]): void {
    const { seat } = this.#context;
    for (let waiting; (waiting = conversations.filter(({ inbound }) => inbound.hasReady)).length > 0;) {
      if (!seat.open) return this.#awaitCredit();
      for (const { inbound } of waiting) {
        const { origin, parcel } = inbound.pass();
        seat.bringIn(origin, parcel);
      }
    }
  }

  #awaitCredit(): void {
    if (this.#awaitsCredit) return;
    this.#awaitsCredit = true;
    this.#context.seat.opening().then(() => {
      this.#awaitsCredit = false;
      this.wake();
    });
  }

  #confirm(conversations: readonly Conversation[]): void {
    if (this.#confirming) return;
    const checkpoints = conversations.flatMap(({ inbound }) => inbound.checkpoint() ?? []);
    if (checkpoints.length === 0) return;
    this.#confirming = true;
    this.#context.seat.confirm(() => {
      this.#confirming = false;
      for (const reached of checkpoints) reached();
      this.wake();
    });
  }
}
