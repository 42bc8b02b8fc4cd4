/**
 * The replicated half of a lock or a leadership: who waits, in order, and what the first has been granted.
 *
 * A token is given out by a write and not by a view, so with a quorum it is in every later primary view. So is every
 * renewal, and each was sent before this copy dropped its sender or was itself set: from the later of those two
 * moments, one lease outlasts them all.
 */
import { z } from "zod";
import type { View } from "../../api/member.ts";
import type {
  Block,
  BlockState,
  BlockSummary,
  CopyStatus,
  Dropped,
  Load,
  Slices,
} from "../../features/state/block_state.ts";
import { type WaitQueueState, waitQueueState } from "../../compat/blocks.ts";
import { msgpack } from "../../codec/msgpack.ts";
import { hashText } from "../common/hash.ts";
import { envelopeOf, type NumberedSchema } from "../common/machine.ts";
import { malformed, readOnlySlice, readSlice, UNATTACHED } from "../common/slices.ts";
import { DRIFT, QuorumContinuity } from "./lease_wait.ts";

/** A ticket is its member's id, a colon and a number. */
export type QueueOperation =
  | { kind: "join" | "renew" | "leave"; ticket: string }
  | { kind: "claim"; ticket: string; leaseMs: number; floor: number }
  | { kind: "quit" };

/** What a queue needs of its member. */
export interface WaitQueueContext {
  now(): number;
  /** A load has changed the queue. */
  loaded(): void;
  resign?(): readonly Promise<void>[];
}

/** A slice of a queue: some of its tickets, and all the rest. */
type QueueSlice = WaitQueueState & { owedAfterClaim: boolean };

/** What the first in line learns from its claim or renewal. */
export interface TokenGrant {
  readonly token: number;
  /** Until when, on this member's clock, an earlier holder's lease may run. */
  readonly owedUntil: number | undefined;
}

const ticket = z.string();
const count = z.int().nonnegative();
const span = z.number().nonnegative();

export const envelope: NumberedSchema<QueueOperation> = envelopeOf<QueueOperation>(z.discriminatedUnion("kind", [
  z.object({ kind: z.enum(["join", "renew", "leave"]), ticket }),
  z.object({ kind: z.literal("claim"), ticket, leaseMs: span, floor: count }),
  z.object({ kind: z.literal("quit") }),
]));

const slice: z.ZodType<QueueSlice> = z.object({
  tickets: z.array(ticket),
  token: count,
  leaseMs: span.optional(),
  owedMs: span,
  owedAfterClaim: z.boolean(),
});

const TICKETS_PER_SLICE = 1500;
/** More than the largest group can have waiting. */
const MOST_TICKETS = 4_000_000;

export class WaitQueue implements BlockState<WaitQueueState>, Block {
  readonly kind: string;
  readonly name: string;
  readonly schema: typeof waitQueueState = waitQueueState;
  readonly block: Block = this;
  readonly hasRemnant = false;
  readonly storesTokens = true;
  readonly #context: WaitQueueContext;
  readonly #continuity = new QuorumContinuity();
  #status = UNATTACHED;
  #tickets = new Set<string>();
  /** The sum of the tickets' hashes. */
  #ticketsHash = 0;
  #token = 0;
  /** The first's lease, once it has claimed its turn. */
  #leaseMs: number | undefined;
  /** The lease of a holder that went without a release, until a successor says that it has waited it out. */
  #owedMs = 0;
  #owedSince = 0;
  /** Whether a merge added to that debt after the first's claim, so that its renewals do not say it has waited. */
  #owedAfterClaim = false;

  constructor(kind: string, name: string, context: WaitQueueContext) {
    this.kind = kind;
    this.name = name;
    this.#context = context;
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

  get(): WaitQueueState {
    return { tickets: [...this.#tickets], token: this.#token, leaseMs: this.#leaseMs, owedMs: this.#owedMs };
  }

  set({ tickets, token, leaseMs, owedMs }: WaitQueueState): void {
    this.#tickets = new Set();
    this.#ticketsHash = 0;
    for (const ticket of tickets) this.#add(ticket);
    this.#token = token;
    this.#leaseMs = tickets.length > 0 ? leaseMs : undefined;
    this.#owedMs = owedMs;
    this.#owedSince = this.#context.now();
    this.#owedAfterClaim = false;
  }

  apply(step: QueueOperation, from: string): TokenGrant | undefined {
    if (this.#status.legacy) this.#owedAfterClaim = false;
    if (step.kind === "quit") this.#remove([...this.#tickets].filter((ticket) => memberOf(ticket) === from));
    else if (step.kind === "leave") this.#remove([step.ticket]);
    else if (step.kind === "join") this.#add(step.ticket);
    else if (step.ticket === this.first) {
      if (step.kind === "claim") {
        this.#token = Math.max(this.#token + 1, step.floor);
        this.#leaseMs = step.leaseMs;
        this.#owedAfterClaim = false;
      } else if (!this.#owedAfterClaim) this.#owedMs = 0;
      return { token: this.#token, owedUntil: this.#owedMs > 0 ? this.#owedSince + DRIFT * this.#owedMs : undefined };
    }
    return undefined;
  }

  view(view: View): void {
    // An older member does not know of it, and neither do those who join one.
    if (this.#status.legacy) this.#owedAfterClaim = false;
    const { holder } = this;
    const orphaned = holder !== undefined && !view.has(holder);
    if (orphaned) this.#owedMs = Math.max(this.#owedMs, this.#leaseMs!);
    if (this.#continuity.breaksAt(view) || orphaned) this.#owedSince = this.#context.now();
    this.#remove([...this.#tickets].filter((ticket) => !view.has(memberOf(ticket))));
  }

  attach(status: CopyStatus): void {
    this.#status = status;
  }

  resign(): readonly Promise<void>[] {
    return this.#context.resign?.() ?? [];
  }

  summary(): BlockSummary {
    const { holder } = this;
    return { holder, waiting: this.#tickets.size - (holder === undefined ? 0 : 1) };
  }

  digest(): number {
    return hashText(`${this.first} ${this.#token} ${this.#leaseMs} ${this.#owedMs}`, this.#ticketsHash) >>> 0;
  }

  snapshot(): Slices {
    return this.#slices([...this.#tickets]);
  }

  /** Those who waited on the losing side join the winner's queue by themselves. */
  contribution(): Slices {
    return this.#slices(this.first === undefined ? [] : [this.first]);
  }

  async load(load: Load): Promise<Dropped | undefined> {
    const { snapshot, contributions, since } = load;
    const winner = snapshot && await this.#read(snapshot, load);
    const losers: QueueSlice[] = [];
    for (const { parting, slices } of contributions) {
      const loser = await readOnlySlice(this, slice, slices);
      if (parting.kind !== "split") losers.push(loser);
    }
    load.commit();
    const [first, holder, token] = [this.first, this.holder, this.#token];
    if (winner) {
      this.set(winner);
      this.#owedAfterClaim = winner.owedAfterClaim;
    }
    for (const loser of losers) this.#fold(loser);
    this.#context.loaded();
    const isUndone = this.#token < token || (holder !== undefined && this.first !== first);
    return since !== undefined && isUndone ? { value: { token } } : undefined;
  }

  /** The loser's holder never stays. The winner's does unless its token is lower, which a resource may now refuse. */
  #fold({ tickets: [first], token, leaseMs = 0, owedMs }: QueueSlice): void {
    const isSameGrant = first === this.first && token === this.#token;
    let debtMs = isSameGrant ? 0 : Math.max(leaseMs, owedMs);
    if (token > this.#token) {
      this.#token = token;
      debtMs = Math.max(debtMs, this.#leaseMs ?? 0);
      if (this.holder !== undefined) this.#remove([this.first!]);
    }
    if (debtMs === 0) return;
    this.#owedMs = Math.max(this.#owedMs, debtMs);
    this.#owedSince = this.#context.now();
    this.#owedAfterClaim = true;
  }

  #slices(tickets: readonly string[]): Slices {
    const rest = {
      token: this.#token,
      leaseMs: this.#leaseMs,
      owedMs: this.#owedMs,
      owedAfterClaim: this.#owedAfterClaim,
    };
    return {
      *[Symbol.iterator]() {
        for (let at = 0; at === 0 || at < tickets.length; at += TICKETS_PER_SLICE) {
          yield msgpack.encode({ ...rest, tickets: tickets.slice(at, at + TICKETS_PER_SLICE) });
        }
      },
    };
  }

  async #read(slices: AsyncIterable<Uint8Array>, load: Load): Promise<QueueSlice> {
    let whole: QueueSlice | undefined;
    for await (const bytes of slices) {
      const part = readSlice(this, slice, bytes);
      if (!whole) whole = part;
      else for (const ticket of part.tickets) whole.tickets.push(ticket);
      if (whole.tickets.length > MOST_TICKETS) throw malformed(this, "it has more tickets than a line can");
      await load.pause();
    }
    if (!whole) throw malformed(this, "it has no slice");
    return whole;
  }

  #add(ticket: string): void {
    if (!this.#tickets.has(ticket)) this.#ticketsHash = this.#ticketsHash + hashText(ticket) | 0;
    this.#tickets.add(ticket);
  }

  #remove(tickets: readonly string[]): void {
    if (tickets.includes(this.first!)) this.#leaseMs = undefined;
    for (const ticket of tickets) {
      if (this.#tickets.delete(ticket)) this.#ticketsHash = this.#ticketsHash - hashText(ticket) | 0;
    }
  }
}

export function memberOf(ticket: string): string {
  return ticket.split(":", 1)[0];
}
