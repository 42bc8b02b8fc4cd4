/**
 * The replicated half of a counter.
 *
 * Beside the value it keeps each writer's _share_: the sum of its additions, and the number of the last. A writer's
 * additions all lie on one line of copies, so of two shares the one with the higher number is the whole truth about
 * that writer. A merge takes that one, which counts no addition twice, however often a copy comes back.
 */
import { z } from "zod";
import type {
  Block,
  BlockState,
  BlockSummary,
  CopyStatus,
  Dropped,
  Load,
  Parting,
  Slices,
} from "../../features/state/block_state.ts";
import { counterState } from "../../compat/blocks.ts";
import { msgpack } from "../../codec/msgpack.ts";
import { hashText } from "../hash.ts";
import { envelopeOf, type OperationOrigin, type Rules } from "../machine.ts";
import { readOnlySlice, UNATTACHED } from "../slices.ts";

interface WriterShare {
  readonly writer: string;
  /** A bigint, since sums of opposite signs can grow without end while the value stays small. */
  readonly sum: bigint;
  /** That of the message with its last addition. */
  readonly number: number;
  /** The positions of its first and its last addition. */
  readonly first: number;
  readonly last: number;
}

/** A counter as it travels. */
interface Sums {
  readonly value: number;
  /** The least recently written first. */
  readonly shares: readonly WriterShare[];
  /** The position of the latest addition whose share has been given up, or 0. */
  readonly forgotten: number;
}

/** How many writers keep their share. All members must agree on it. */
export const MOST_SHARES = 1000;

const count = z.int().nonnegative();
const sums: z.ZodType<Sums> = z.object({
  value: z.int(),
  shares: z.array(z.object({ writer: z.string(), sum: z.bigint(), number: count, first: count, last: count }))
    .max(MOST_SHARES),
  forgotten: count,
});
const envelope = envelopeOf(z.int());

export class CounterReplica implements Rules<number, number | undefined, number>, BlockState<number>, Block {
  readonly kind = "counter";
  readonly name: string;
  readonly envelope: typeof envelope = envelope;
  readonly schema: typeof counterState = counterState;
  readonly state: BlockState<number> = this;
  readonly block: Block = this;
  readonly hasRemnant = false;
  #status = UNATTACHED;
  #value = 0;
  #shares: Map<string, WriterShare> | undefined;
  #forgotten = 0;

  constructor(name: string) {
    this.name = name;
  }

  /** The new value, unless it would be no safe integer. */
  apply(amount: number, { from: { id: writer }, id }: OperationOrigin): number | undefined {
    const { legacy, position } = this.#status;
    const value = this.#value + amount;
    if (!Number.isSafeInteger(value)) return undefined;
    if (legacy) this.set(value);
    else {
      const { sum = 0n, first = position } = this.#shares?.get(writer) ?? {};
      // A message's id is its sender's, a dash, and a number that rises for as long as that member lives.
      const number = Number(id.slice(writer.length + 1));
      this.#put({ writer, sum: sum + BigInt(amount), number, first, last: position });
    }
    return this.#value = value;
  }

  /** Those who join an older member get no shares, and all holders of a copy must come to the same at a merge. */
  view(): void {
    if (this.#status.legacy) this.set(this.#value);
  }

  attach(status: CopyStatus): void {
    this.#status = status;
  }

  summary(): BlockSummary {
    return { value: this.#value };
  }

  digest(): number {
    return hashText(String(this.#value)) >>> 0;
  }

  snapshot(): Slices {
    const captured = this.#capture();
    return {
      *[Symbol.iterator]() {
        yield msgpack.encode(captured);
      },
    };
  }

  contribution(): Slices {
    return this.snapshot();
  }

  async load(load: Load): Promise<Dropped | undefined> {
    const { snapshot, contributions, position, since } = load;
    const winner = snapshot && await readOnlySlice(this, sums, snapshot);
    const losers: [Parting, Sums][] = [];
    for (const { parting, slices } of contributions) losers.push([parting, await readOnlySlice(this, sums, slices)]);
    load.commit();
    const own = this.#capture();
    if (winner) {
      this.set(winner.value);
      for (const share of winner.shares) this.#put(share);
      this.#forgotten = winner.forgotten;
    }
    for (const [parting, loser] of losers) if (parting.kind !== "split") this.#fold(parting, loser, position);
    if (since === undefined) return undefined;
    const isKept = ({ writer, number, last }: WriterShare): boolean =>
      last <= since || number <= (this.#shares?.get(writer)?.number ?? -1);
    return own.shares.every(isKept) && own.forgotten <= since ? undefined : { value: own.value };
  }

  get(): number {
    return this.#value;
  }

  set(value: number): void {
    this.#value = value;
    this.#shares = undefined;
    this.#forgotten = 0;
  }

  #fold({ kind, loserSince }: Parting, loser: Sums, position: number): void {
    if (kind === "unrelated") {
      // What is in no share may be the same additions on both sides, so the greater stands for both.
      const [ours, theirs] = [unshared(this.#capture()), unshared(loser)];
      if (theirs !== 0n && (ours === 0n || theirs > ours)) this.#add(theirs - ours);
    }
    // All are compared before any is put in, which may push another out.
    const news = loser.shares.map((share) => [share, this.#shares?.get(share.writer)] as const);
    const hasForgotten = this.#forgotten > 0;
    for (const [share, known] of news) {
      if (share.last <= loserSince || share.number <= (known?.number ?? -1)) continue;
      // Part of this sum is in the value, and nothing tells how much.
      if (!known && hasForgotten && share.first <= loserSince) continue;
      if (!this.#add(share.sum - (known?.sum ?? 0n))) continue;
      this.#put({ ...share, first: known?.first ?? position, last: position });
    }
  }

  #add(amount: bigint): boolean {
    const value = Number(BigInt(this.#value) + amount);
    if (Number.isSafeInteger(value)) this.#value = value;
    return Number.isSafeInteger(value);
  }

  #put(share: WriterShare): void {
    const shares = this.#shares ??= new Map<string, WriterShare>();
    shares.delete(share.writer);
    shares.set(share.writer, share);
    if (shares.size <= MOST_SHARES) return;
    const [oldest] = shares.values();
    shares.delete(oldest.writer);
    this.#forgotten = Math.max(this.#forgotten, oldest.last);
  }

  #capture(): Sums {
    return { value: this.#value, shares: [...this.#shares?.values() ?? []], forgotten: this.#forgotten };
  }
}

/** What was added beside older members, or by writers whose share has been given up. */
function unshared({ value, shares }: Sums): bigint {
  return shares.reduce((rest, { sum }) => rest - sum, BigInt(value));
}
