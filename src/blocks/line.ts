import { z } from "zod";
import type { View } from "../channel/api/member.ts";
import type { ValueState } from "../channel/api/state.ts";

/** A ticket is its member's id, a colon and a number. */
export type Step =
  | { kind: "join" | "renew" | "leave"; ticket: string }
  | { kind: "claim"; ticket: string; leaseMs: number; floor: number }
  | { kind: "quit" };

export interface Standing {
  tickets: string[];
  token: number;
  leaseMs?: number;
  owedMs: number;
}

/** What the first in line learns from its claim or renewal. */
export interface Grant {
  readonly token: number;
  /** Until when, on this member's clock, an earlier holder's lease may run. */
  readonly owedUntil: number | undefined;
}

const ticket = z.string();
const count = z.int().nonnegative();
const span = z.number().nonnegative();

export const step: z.ZodType<Step, Step> = z.discriminatedUnion("kind", [
  z.object({ kind: z.enum(["join", "renew", "leave"]), ticket }),
  z.object({ kind: z.literal("claim"), ticket, leaseMs: span, floor: count }),
  z.object({ kind: z.literal("quit") }),
]);

const standing = z.object({ tickets: z.array(ticket), token: count, leaseMs: span.optional(), owedMs: span });

/** How much faster than a holder's clock its successor's may run. */
const DRIFT = 1.05;

/**
 * The replicated half of a lock or a leadership: who waits, in order, and what the first has been granted.
 *
 * A token is given out by a write and not by a view, so with a quorum it is in every later primary view. So is every
 * renewal, and each was sent before this copy dropped its sender or was itself set: from the later of those two
 * moments, one lease outlasts them all.
 */
export class Line implements ValueState<Standing> {
  readonly schema: z.ZodType<Standing, Standing> = standing;
  readonly #now: () => number;
  #tickets = new Set<string>();
  #token = 0;
  /** The first's lease, once it has claimed its turn. */
  #leaseMs: number | undefined;
  /** The lease of a holder that went without a release, until a successor says that it has waited it out. */
  #owedMs = 0;
  #owedSince = 0;

  constructor(now: () => number) {
    this.#now = now;
  }

  get first(): string | undefined {
    return this.#tickets.values().next().value;
  }

  /** The id of the member whose turn it is, once it has claimed it. */
  get holder(): string | undefined {
    return this.#leaseMs === undefined ? undefined : memberOf(this.first!);
  }

  has(ticket: string): boolean {
    return this.#tickets.has(ticket);
  }

  get(): Standing {
    return { tickets: [...this.#tickets], token: this.#token, leaseMs: this.#leaseMs, owedMs: this.#owedMs };
  }

  set({ tickets, token, leaseMs, owedMs }: Standing): void {
    this.#tickets = new Set(tickets);
    this.#token = token;
    this.#leaseMs = tickets.length > 0 ? leaseMs : undefined;
    this.#owedMs = owedMs;
    this.#owedSince = this.#now();
  }

  apply(step: Step, from: string): Grant | undefined {
    if (step.kind === "quit") this.#remove([...this.#tickets].filter((ticket) => memberOf(ticket) === from));
    else if (step.kind === "leave") this.#remove([step.ticket]);
    else if (step.kind === "join") this.#tickets.add(step.ticket);
    else if (step.ticket === this.first) {
      if (step.kind === "claim") {
        this.#token = Math.max(this.#token + 1, step.floor);
        this.#leaseMs = step.leaseMs;
      } else this.#owedMs = 0;
      return { token: this.#token, owedUntil: this.#owedMs > 0 ? this.#owedSince + DRIFT * this.#owedMs : undefined };
    }
    return undefined;
  }

  view(view: View): void {
    const { holder } = this;
    const orphaned = holder !== undefined && !view.has(holder);
    if (orphaned) this.#owedMs = Math.max(this.#owedMs, this.#leaseMs!);
    // A joiner may be a process that confirmed a renewal, and has restarted since.
    if (orphaned || view.joined.length > 0) this.#owedSince = this.#now();
    this.#remove([...this.#tickets].filter((ticket) => !view.has(memberOf(ticket))));
  }

  #remove(tickets: readonly string[]): void {
    if (tickets.includes(this.first!)) this.#leaseMs = undefined;
    for (const ticket of tickets) this.#tickets.delete(ticket);
  }
}

export function memberOf(ticket: string): string {
  return ticket.split(":", 1)[0];
}
