import { WIRE_LIMITS } from "../wire/limits.ts";
import type { Context } from "./context.ts";
import { Retry } from "./retry.ts";

const MOST_ADDRESSES = 8 * WIRE_LIMITS.members;
/** A former member's address is tried for this long, so that a partition heals even where discovery cannot see across. */
const FORMER_MEMBER_MS = 24 * 60 * 60 * 1000;
/** Whoever starts at a dead address looks for us by itself, so such an address is tried this much less often. */
const DEAD_ADDRESS_SLOWDOWN = 4;

interface Entry {
  readonly retry: Retry;
  /** Discovery names it. */
  suggested: boolean;
  /** Until when it is kept without that. */
  keptUntil: number;
  urgent: boolean;
  outcome: "unknown" | "answered" | "refused";
  /** It has answered, refused or been found empty at some time. Asking again does not undo that. */
  tried: boolean;
  /** It has accepted a connection or has answered, and has not refused since. */
  occupied: boolean;
  probedAt: number;
  /** Who answered there last. It may know itself under another address. */
  id?: string;
}

/** The addresses at which there may be members of other groups, and when to probe each. */
export class AddressBook {
  readonly #context: Context;
  readonly #entries = new Map<string, Entry>();
  /** Nothing is due before this time, which spares each busy turn a walk over all entries. */
  #quietUntil = 0;

  constructor(context: Context) {
    this.#context = context;
  }

  /** The addresses that have never answered or refused. */
  untried(): string[] {
    return [...this.#entries].filter(([, entry]) => !entry.tried).map(([address]) => address);
  }

  /** The addresses where a process seems to be, but for those of the members that `isHeard` names. */
  occupied(isHeard: (id: string) => boolean): string[] {
    const isSlow = ({ occupied, id }: Entry) => occupied && !(id && isHeard(id));
    return [...this.#entries].filter(([, entry]) => isSlow(entry)).map(([address]) => address);
  }

  suggest(addresses: readonly string[]): void {
    const named = new Set(addresses);
    for (const [address, entry] of this.#entries) entry.suggested = named.has(address);
    for (const address of named) {
      const entry = this.#entry(address);
      if (entry) entry.suggested = true;
    }
  }

  /** Keeps an address that a hello named. */
  learn(address: string): void {
    this.#keep(address, 4 * this.#context.settings.discoverMs);
  }

  /** Keeps the address of a member that has gone, and tells whoever is there of our new view. */
  remember(address: string): void {
    this.#keep(address, FORMER_MEMBER_MS);
    this.hurry(address);
  }

  /** Probes an address at the next poll, and again soon if it does not answer. */
  hurry(address: string): void {
    const entry = this.#entries.get(address);
    if (!entry) return;
    entry.urgent = true;
    entry.outcome = "unknown";
    this.#quietUntil = 0;
  }

  answered(address: string, id: string): void {
    const entry = this.#entries.get(address);
    if (entry) Object.assign(entry, { outcome: "answered", tried: true, occupied: true, id });
  }

  refused(address: string): void {
    const entry = this.#entries.get(address);
    if (entry) Object.assign(entry, { outcome: "refused", tried: true, occupied: false });
  }

  setOccupied(address: string, occupied: boolean): void {
    const entry = this.#entries.get(address);
    if (entry) Object.assign(entry, { occupied, tried: entry.tried || !occupied });
  }

  /** A connection broke. If it held the first question to that address, that is asked again at once. */
  broken(address: string): void {
    if (this.#entries.get(address)?.tried === false) this.hurry(address);
  }

  /** The view changed, so an address that was passed over may be worth a probe again. */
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
    const otherDeadline = context.deadline;
    context.deadline = Infinity;
    for (const [address, entry] of this.#entries) {
      if (!entry.suggested && entry.keptUntil < now) this.#entries.delete(address);
      else if (!entry.urgent && (inView.has(address) || (entry.id && epoch.ranks.has(entry.id)))) continue;
      else if (this.#isDue(entry)) due.push(address);
    }
    this.#quietUntil = Math.min(context.deadline, now + settings.discoverMs);
    context.deadline = Math.min(otherDeadline, this.#quietUntil);
    return due;
  }

  #isDue(entry: Entry): boolean {
    const context = this.#context;
    const { discoverMs } = context.settings;
    if (entry.urgent) entry.retry.reset();
    let due = entry.urgent;
    if (entry.outcome === "unknown") due = entry.retry.due(discoverMs) || due;
    else due = context.due(entry.probedAt + discoverMs * (entry.outcome === "refused" ? DEAD_ADDRESS_SLOWDOWN : 1));
    if (!due) return false;
    entry.urgent = false;
    entry.probedAt = context.now;
    return true;
  }

  #keep(address: string, durationMs: number): void {
    const entry = this.#entry(address);
    if (entry) entry.keptUntil = Math.max(entry.keptUntil, this.#context.now + durationMs);
  }

  #entry(address: string): Entry | undefined {
    if (address === this.#context.self.address) return undefined;
    let entry = this.#entries.get(address);
    if (entry) return entry;
    if (this.#entries.size >= MOST_ADDRESSES && !this.#forgetOldest()) return undefined;
    entry = {
      retry: new Retry(this.#context),
      suggested: false,
      keptUntil: 0,
      urgent: true,
      outcome: "unknown",
      tried: false,
      occupied: false,
      probedAt: 0,
    };
    this.#entries.set(address, entry);
    this.#quietUntil = 0;
    return entry;
  }

  #forgetOldest(): boolean {
    for (const [address, entry] of this.#entries) if (!entry.suggested) return this.#entries.delete(address);
    return false;
  }
}
