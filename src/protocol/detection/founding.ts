/**
 * How long a connecting member waits before it founds a group. A second group takes writes that a merge must settle
 * later, so any sign of a first one is worth a wait.
 *
 * All waits count from when discovery has had its say. A silent address gets `joinMs`, and one where a process seems to
 * be gets `suspectMs`, as a member would.
 */
import type { Context } from "../common/context.ts";
import type { AddressBook } from "./address_book.ts";

/** `joinMs` is waited in parts, each from when the last was seen to end, so a stall of this member uses up only one. */
const JOIN_WAITS = 4;

export class Founding {
  readonly #context: Context;
  readonly #book: AddressBook;
  readonly #knocked = new Set<string>();
  readonly #logged = new Set<string>();
  #searchedAt: number | undefined;
  #waitsLeft = JOIN_WAITS;
  #waitEndsAt: number | undefined;

  constructor(context: Context, book: AddressBook) {
    this.#context = context;
    this.#book = book;
  }

  /** Whether the time is up even for a group that answers and does not take this member in. */
  get overdue(): boolean {
    const { joinMs, suspectMs } = this.#context.settings;
    return this.#searchedAt !== undefined && this.#context.due(this.#searchedAt + joinMs + suspectMs);
  }

  /** Every discovery source has answered, or has been waited for long enough. */
  searched(): void {
    this.#searchedAt ??= this.#context.now;
  }

  /** An address could not be asked until now, so it gets a whole `joinMs`. */
  restartWait(): void {
    this.#waitsLeft = JOIN_WAITS;
    this.#waitEndsAt = undefined;
  }

  /** This member did not run for `durationMs`, so nobody could answer it. */
  excuse(durationMs: number): void {
    if (this.#searchedAt !== undefined) this.#searchedAt = Math.min(this.#searchedAt + durationMs, this.#context.now);
  }

  /** Whether no address is worth waiting for any more. `isHeard` tells the members that answer at present. */
  allows(isHeard: (id: string) => boolean): boolean {
    const context = this.#context;
    if (this.#searchedAt === undefined) return false;
    const waitedOut = this.#waitedOut();
    const untried = this.#book.untried();
    if (this.#waitsLeft < JOIN_WAITS) this.#report("unanswered", untried, this.#knocked);
    if (untried.length > 0 && !waitedOut) return false;
    const slow = this.#book.occupied(isHeard);
    if (slow.length === 0 || context.due(this.#searchedAt + context.settings.suspectMs)) return true;
    if (waitedOut) this.#report("awaited", slow, this.#logged);
    return false;
  }

  #waitedOut(): boolean {
    const context = this.#context;
    for (; this.#waitsLeft > 0; this.#waitsLeft--) {
      if (!context.due(this.#waitEndsAt ??= context.now + context.settings.joinMs / JOIN_WAITS)) return false;
      this.#waitEndsAt = undefined;
    }
    return true;
  }

  #report(kind: "unanswered" | "awaited", addresses: readonly string[], reported: Set<string>): void {
    for (const address of addresses) {
      if (!reported.has(address)) this.#context.silences.push({ kind, address });
      reported.add(address);
    }
  }
}
