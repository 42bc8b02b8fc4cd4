/**
 * Gives senders their credit back as this member consumes their messages.
 *
 * A parcel is booked when it arrives, and consumed when its handlers have finished. What has been consumed is granted in
 * one message, as soon as it is worth one and otherwise after a short while.
 */
import type { Limits } from "../../api/options.ts";
import type { Clock } from "../../base/adapter.ts";
import { Lane } from "../../wire/message.ts";
import type { Grant } from "../grant.ts";
import type { Peer, Roster } from "../roster.ts";
import type { Outbox } from "../send/outbox.ts";

/** How long credit too small to be worth a message of its own waits for more. */
const LINGER_MS = 20;
/** A caller that keeps calling has credit, and each grant holds up a call. It gets one after this many lingers. */
const BUSY_CALLER_LINGERS = 4;
/** That is one that has sent this many parcels in a linger. */
const BUSY_CALLER_PARCELS = 10;

/** What this member has of one sender's window. */
export interface Account {
  readonly key: string;
  readonly peer: Peer;
  readonly scope: string;
  /** The scope in whose queue the messages wait. It differs for those that a gateway brings in. */
  waitsIn: string;
  readonly lane: Lane;
  readonly multicast: boolean;
  /** False for the unreliable messages of others, which cost their senders nothing. */
  readonly owed: boolean;
  unconsumed: number;
  /** Consumed, but not granted yet. */
  consumed: number;
  /** How many parcels have come during this linger, and how many lingers in a row have put a grant off. */
  parcels: number;
  lingers: number;
  /** A gateway grants nothing while the link to a site is behind. */
  withheld: boolean;
}

export interface CreditReturnParts {
  readonly clock: Clock;
  readonly limits: Pick<Limits, "windowBytes">;
  readonly roster: Pick<Roster, "self">;
  readonly outbox: Pick<Outbox, "credit" | "signal">;
  readonly inbox: { awaitsState(scope: string): boolean; isQueued(scope: string): boolean };
}

export class CreditReturn {
  unconsumedBytes = 0;
  readonly #parts: CreditReturnParts;
  readonly #accounts = new Map<string, Account>();
  readonly #worthSendingBytes: number;
  #last: Account | undefined;
  #cancelTimer: (() => void) | undefined;

  constructor(parts: CreditReturnParts) {
    this.#parts = parts;
    this.#worthSendingBytes = Math.min(parts.limits.windowBytes / 4, 256 * 1024);
  }

  /** Books a parcel that has arrived. Every byte of `cost` must later be passed to `consume`. */
  take(peer: Peer, scope: string, lane: Lane, multicast: boolean, owed: boolean, cost: number): Account {
    const last = this.#last;
    const again = last?.peer === peer && last.scope === scope && last.lane === lane && last.multicast === multicast &&
      last.owed === owed;
    const account = this.#last = again ? last : this.#accountOf(peer, scope, lane, multicast, owed);
    account.unconsumed += cost;
    account.parcels++;
    this.unconsumedBytes += cost;
    this.#linger();
    return account;
  }

  consume(account: Account, cost: number): void {
    account.unconsumed -= cost;
    account.consumed += cost;
    this.unconsumedBytes -= cost;
    if (account.consumed >= this.#worthSendingBytes && !account.withheld) this.#grant(account);
    else this.#linger();
  }

  /** Grants what was withheld. */
  release(): void {
    for (const account of this.#accounts.values()) {
      if (!account.withheld) continue;
      account.withheld = false;
      this.#grant(account);
    }
  }

  stop(): void {
    this.#cancelTimer?.();
    this.#cancelTimer = () => {};
  }

  #accountOf(peer: Peer, scope: string, lane: Lane, multicast: boolean, owed: boolean): Account {
    const key = `${peer.member.id}${lane}${+multicast}${+owed}${scope}`;
    let account = this.#accounts.get(key);
    if (account?.peer !== peer) {
      account = {
        key,
        peer,
        scope,
        waitsIn: scope,
        lane,
        multicast,
        owed,
        unconsumed: 0,
        consumed: 0,
        parcels: 0,
        lingers: 0,
        withheld: false,
      };
      this.#accounts.set(key, account);
    }
    return account;
  }

  /** Makes sure that senders hear from this member soon. */
  #linger(): void {
    this.#cancelTimer ??= this.#parts.clock.after(LINGER_MS, () => {
      this.#cancelTimer = this.#last = undefined;
      for (const account of this.#accounts.values()) {
        if (this.#putsOff(account)) {
          this.#linger();
          continue;
        }
        // A grant of nothing says that the wait is for a state transfer: senders neither overdraw, fail nor evict.
        const awaitsState = account.unconsumed > 0 && this.#parts.inbox.awaitsState(account.waitsIn);
        if (account.consumed > 0 || awaitsState || account.withheld) this.#grant(account);
        if ((account.unconsumed === 0 && !account.withheld) || account.peer.gone) this.#accounts.delete(account.key);
        else if (account.withheld || this.#parts.inbox.isQueued(account.waitsIn)) this.#linger();
      }
    });
  }

  #putsOff(account: Account): boolean {
    const calling = account.parcels >= BUSY_CALLER_PARCELS && account.lane !== Lane.messages;
    account.parcels = 0;
    account.lingers = calling ? (account.lingers + 1) % BUSY_CALLER_LINGERS : 0;
    return account.lingers > 0;
  }

  #grant(account: Account): void {
    const { peer, scope, lane, multicast } = account;
    const consumed = account.withheld ? 0 : account.consumed;
    const { outbox, roster: { self } } = this.#parts;
    account.consumed -= consumed;
    if (!account.owed || peer.gone) return;
    const grant: Grant = [scope, lane, multicast, consumed];
    if (peer.member === self) outbox.credit(self.id, grant);
    else outbox.signal(peer.member.id, "credit", grant);
  }
}
