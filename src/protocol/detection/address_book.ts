/**
 * The addresses at which there may be members of other groups, and when to probe each.
 *
 * Addresses are reused, also by other deployments with the same name and secret. So only one that discovery suggests
 * stands for whoever is there. Any other stands for the one member that was known to have it.
 */
import type { Presence } from "../../base/address.ts";
import type { Contact } from "../../wire/control.ts";
import { WIRE_LIMITS } from "../../wire/limits.ts";
import type { Context } from "../common/context.ts";
import { Retry } from "../common/retry.ts";

const MOST_ADDRESSES = 8 * WIRE_LIMITS.members;
/** An address that a hello named is kept for this many discovery intervals. */
const LEARNED_INTERVALS = 4;
/** Whoever starts at a dead address looks for us by itself, so such an address is tried this much less often. */
const DEAD_ADDRESS_SLOWDOWN = 4;
/** A lost member is looked for this long, so that a partition heals even where discovery cannot see across. */
const LOST_MEMBER_MS = 24 * 60 * 60 * 1000;
/** After this long it is most likely dead, and nobody needs to hear that it cannot be reached. */
const LONG_LOST_MS = 30_000;
/** The pause between two probes for it is this share of its absence, up to this many discovery intervals. */
const LOST_PAUSE_SHARE = 1 / 8;
const LONGEST_LOST_PAUSE = 30;
/** The most probes for lost members in one discovery interval. One that gets through finds its whole group. */
const MOST_LOST_PROBES = 8;

interface KnownAddress {
  readonly retry: Retry;
  /** Discovery names it. */
  suggested: boolean;
  /** A hello has named it, mostly with the member that is there. */
  learned?: { readonly id: string | undefined; readonly until: number };
  /** The member that had it, and went from our view without a goodbye. */
  lost?: { readonly id: string; readonly at: number };
  urgent: boolean;
  outcome: "unknown" | "answered" | "refused";
  /** It has answered, refused or been found empty at some time. Asking again does not undo that. */
  tried: boolean;
  /** It has accepted a connection or has answered, and has not refused since. */
  occupied: boolean;
  probedAt: number;
  /** When the first probe went out that has had no answer or refusal. */
  askedAt?: number;
  /** Who answered there last. It may know itself under another address. */
  id?: string;
}

export class AddressBook {
  readonly #context: Context;
  readonly #entries = new Map<string, KnownAddress>();
  /** Nothing is due before this time, which spares each busy turn a walk over all entries. */
  #quietUntil = 0;
  #lostProbes = { left: 0, renewAt: -Infinity };

  constructor(context: Context) {
    this.#context = context;
  }

  /** The addresses that have never answered or refused. */
  untried(): string[] {
    return [...this.#entries].filter(([, entry]) => !entry.tried).map(([address]) => address);
  }

  /** The addresses where a process seems to be, but for those of the members that `isHeard` names. */
  occupied(isHeard: (id: string) => boolean): string[] {
    const isSlow = ({ occupied, id }: KnownAddress) => occupied && !(id && isHeard(id));
    return [...this.#entries].filter(([, entry]) => isSlow(entry)).map(([address]) => address);
  }

  isSuggested(address: string): boolean {
    return this.#entries.get(address)?.suggested ?? false;
  }

  isLongLost(address: string): boolean {
    const { now, epoch } = this.#context;
    const entry = this.#entries.get(address);
    if (!entry?.lost || entry.suggested || entry.learned || now < entry.lost.at + LONG_LOST_MS) return false;
    return !epoch.members.some((member) => member.address === address);
  }

  /** The member that `address` was last known to belong to. */
  ownerOf(address: string): string | undefined {
    const entry = this.#entries.get(address);
    return entry?.learned ? entry.learned.id : entry?.lost?.id;
  }

  suggest(addresses: readonly string[]): void {
    const named = new Set(addresses);
    for (const [address, entry] of this.#entries) entry.suggested = named.has(address);
    for (const address of named) {
      const entry = this.#entry(address);
      if (entry) entry.suggested = true;
    }
    this.wake();
  }

  /** Keeps an address that a hello named. */
  learn(address: string, id?: string): void {
    const { now, settings } = this.#context;
    const entry = this.#entry(address);
    if (entry) entry.learned = { id, until: now + LEARNED_INTERVALS * settings.discoverMs };
  }

  /** Keeps the address of a member that was lost, and tells that member of our new view. */
  remember({ id, address }: Contact): void {
    const entry = this.#entry(address);
    if (entry) entry.lost = { id, at: this.#context.now };
    this.hurry(address);
  }

  /** A member has said goodbye, so only discovery can make its address worth a probe. */
  release({ id, address }: Contact): void {
    const entry = this.#entries.get(address);
    if (!entry) return;
    if (entry.learned && (entry.learned.id ?? id) === id) entry.learned = undefined;
    if (entry.lost?.id === id) entry.lost = undefined;
    entry.occupied = false;
    this.wake();
  }

  /** Probes an address at the next poll, and again soon if it does not answer. */
  hurry(address: string): void {
    const entry = this.#entries.get(address);
    if (!entry) return;
    entry.urgent = true;
    entry.outcome = "unknown";
    this.wake();
  }

  answered(address: string, id: string): void {
    const entry = this.#entries.get(address);
    if (entry) Object.assign(entry, { outcome: "answered", tried: true, occupied: true, askedAt: undefined, id });
  }

  refused(address: string): void {
    const entry = this.#entries.get(address);
    if (entry) Object.assign(entry, { outcome: "refused", tried: true, occupied: false, askedAt: undefined });
  }

  /** Takes in what the transport has seen of an address, short of an answer. */
  sense(address: string, presence: Presence): void {
    const entry = this.#entries.get(address);
    if (!entry) return;
    entry.occupied = presence === "likely";
    entry.tried ||= presence === "absent";
  }

  /** The first question to an address may not have got there. If so, it is asked again at once. */
  retry(address: string): void {
    if (this.#entries.get(address)?.tried === false) this.hurry(address);
  }

  /** An address that was passed over may be worth a probe again. */
  wake(): void {
    this.#quietUntil = 0;
  }

  /** The addresses to probe now. */
  takeDue(): string[] {
    const context = this.#context;
    if (!context.due(this.#quietUntil)) return [];
    const { now, epoch, settings } = context;
    const inView = new Set(epoch.members.map((member) => member.address));
    const due: string[] = [];
    const dueLost: [string, KnownAddress][] = [];
    const otherDeadline = context.deadline;
    context.deadline = Infinity;
    for (const [address, entry] of this.#entries) {
      if (entry.learned && entry.learned.until < now) entry.learned = undefined;
      if (entry.lost && entry.lost.at + LOST_MEMBER_MS < now) entry.lost = undefined;
      const named = entry.suggested || entry.learned !== undefined;
      if (!named && !entry.lost) this.#entries.delete(address);
      else if (!entry.urgent && (inView.has(address) || (entry.id && epoch.ranks.has(entry.id)))) continue;
      else if (named || entry.urgent || now < entry.lost!.at + settings.discoverMs) {
        if (this.#isDue(entry)) due.push(address);
      } else if (context.due(entry.probedAt + this.#lostPauseMs(entry))) dueLost.push([address, entry]);
    }
    due.push(...this.#takeLost(dueLost));
    for (const address of due) {
      const askedAt = this.#entries.get(address)!.askedAt ??= now;
      if (now - askedAt > settings.suspectMs / 2) context.silences.push({ kind: "quiet", address });
    }
    this.#quietUntil = Math.min(context.deadline, now + settings.discoverMs);
    context.deadline = Math.min(otherDeadline, this.#quietUntil);
    return due;
  }

  #isDue(entry: KnownAddress): boolean {
    const context = this.#context;
    if (entry.urgent) entry.retry.reset();
    let due = entry.urgent;
    if (entry.outcome === "unknown") due = entry.retry.due(context.settings.discoverMs) || due;
    else due = context.due(entry.probedAt + this.#pauseMs(entry));
    if (!due) return false;
    entry.urgent = false;
    entry.probedAt = context.now;
    return true;
  }

  #pauseMs({ outcome }: KnownAddress): number {
    return this.#context.settings.discoverMs * (outcome === "refused" ? DEAD_ADDRESS_SLOWDOWN : 1);
  }

  #lostPauseMs(entry: KnownAddress): number {
    const longestMs = LONGEST_LOST_PAUSE * this.#context.settings.discoverMs;
    return Math.max(this.#pauseMs(entry), Math.min((entry.probedAt - entry.lost!.at) * LOST_PAUSE_SHARE, longestMs));
  }

  /** As many as this interval has room for. Those that were lost last are the likeliest to live. */
  #takeLost(due: [string, KnownAddress][]): string[] {
    const context = this.#context;
    if (due.length === 0) return [];
    if (context.due(this.#lostProbes.renewAt)) {
      this.#lostProbes = { left: MOST_LOST_PROBES, renewAt: context.now + context.settings.discoverMs };
    }
    const taken = due.sort(([, a], [, b]) => b.lost!.at - a.lost!.at).slice(0, this.#lostProbes.left);
    this.#lostProbes.left -= taken.length;
    for (const [, entry] of taken) Object.assign(entry, { probedAt: context.now, outcome: "unknown" });
    return taken.map(([address]) => address);
  }

  #entry(address: string): KnownAddress | undefined {
    if (address === this.#context.self.address) return undefined;
    let entry = this.#entries.get(address);
    if (entry) return entry;
    if (this.#entries.size >= MOST_ADDRESSES && !this.#forgetOldest()) return undefined;
    const retry = new Retry(this.#context);
    entry = { retry, suggested: false, urgent: true, outcome: "unknown", tried: false, occupied: false, probedAt: 0 };
    this.#entries.set(address, entry);
    this.wake();
    return entry;
  }

  #forgetOldest(): boolean {
    for (const [address, entry] of this.#entries) if (!entry.suggested) return this.#entries.delete(address);
    return false;
  }
}
