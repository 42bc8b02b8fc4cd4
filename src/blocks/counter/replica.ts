/**
 * The replicated half of a counter.
 *
 * Beside the value it keeps _shares_: each is the sum of an unbroken run of one writer's additions. A copy that has
 * missed one begins another share. So a share contains those that lie within its run, and a merge that puts it in their
 * place counts no addition twice, however often a copy comes back.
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
import { hashText } from "../common/hash.ts";
import { envelopeOf, type OperationOrigin, type Rules } from "../common/machine.ts";
import { readOnlySlice, UNATTACHED } from "../common/slices.ts";

interface WriterShare {
  readonly writer: string;
  /** A bigint, since sums of opposite signs can grow without end while the value stays small. */
  readonly sum: bigint;
  /** The numbers of the messages with its first and its last addition. */
  readonly from: number;
  readonly to: number;
  /** That of its last addition. */
  readonly serial: number;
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

/** How many shares are kept. All members must agree on it. */
export const MOST_SHARES = 1000;

const count = z.int().nonnegative();
const sums: z.ZodType<Sums> = z.object({
  value: z.int(),
  shares: z.array(
    z.object({
      writer: z.string(),
      sum: z.bigint(),
      from: count,
      to: count,
      serial: z.int(),
      first: count,
      last: count,
    }),
  ).max(MOST_SHARES),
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
  #shares: WriterShare[] = [];
  #forgotten = 0;

  constructor(name: string) {
    this.name = name;
  }

  /** The new value, unless it would be no safe integer. */
  apply(amount: number, { from: { id: writer }, id }: OperationOrigin, serial: number): number | undefined {
    const { legacy, position } = this.#status;
    const value = this.#value + amount;
    if (!Number.isSafeInteger(value)) return undefined;
    if (legacy) this.set(value);
    else {
      // A message's id is its sender's, a dash, and a number that rises for as long as that member lives.
      const to = Number(id.slice(writer.length + 1));
      const run = this.#shares.findLast((share) => share.serial === serial - 1 && share.writer === writer);
      const { sum = 0n, from = to, first = position } = run ?? {};
      this.#put({ writer, sum: sum + BigInt(amount), from, to, serial, first, last: position }, run ? [run] : []);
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
    const { snapshot, contributions, position } = load;
    const since = load.estimated ? 0 : load.since;
    const winner = snapshot && await readOnlySlice(this, sums, snapshot);
    const losers: [Parting, Sums][] = [];
    for (const { parting, slices } of contributions) losers.push([parting, await readOnlySlice(this, sums, slices)]);
    load.commit();
    const own = this.#capture();
    if (winner) {
      this.set(winner.value);
      this.#shares = [...winner.shares];
      this.#forgotten = winner.forgotten;
    }
    for (const [parting, loser] of losers) if (parting.kind !== "split") this.#fold(parting, loser, position);
    if (since === undefined) return undefined;
    const isKept = (share: WriterShare): boolean =>
      share.last <= since || this.#overlapping(share).some((known) => isWithin(share, known));
    const keepsRest = since > 0 ? own.forgotten <= since : [0n, unshared(this.#capture())].includes(unshared(own));
    return own.shares.every(isKept) && keepsRest ? undefined : { value: own.value };
  }

  get(): number {
    return this.#value;
  }

  set(value: number): void {
    this.#value = value;
    this.#shares = [];
    this.#forgotten = 0;
  }

  #fold({ kind, loserSince }: Parting, loser: Sums, position: number): void {
    if (kind === "unrelated") {
      // What is in no share may be the same additions on both sides, so the greater stands for both.
      const [ours, theirs] = [unshared(this.#capture()), unshared(loser)];
      if (theirs !== 0n && (ours === 0n || theirs > ours)) this.#add(theirs - ours);
    }
    // All are compared before any is put in, which may push another out.
    const news = loser.shares.map((share) => [share, this.#overlapping(share)] as const);
    const hasForgotten = this.#forgotten > 0;
    for (const [share, known] of news) {
      if (share.last <= loserSince || known.some((other) => isWithin(share, other) || !isWithin(other, share))) {
        continue;
      }
      // Part of this sum is in the value, and nothing tells how much.
      if (known.length === 0 && hasForgotten && share.first <= loserSince) continue;
      if (!this.#add(known.reduce((rest, { sum }) => rest - sum, share.sum))) continue;
      this.#put({ ...share, first: Math.min(position, ...known.map(({ first }) => first)), last: position }, known);
    }
  }

  #overlapping({ writer, from, to }: WriterShare): WriterShare[] {
    return this.#shares.filter((share) => share.from <= to && from <= share.to && share.writer === writer);
  }

  #add(amount: bigint): boolean {
    const value = Number(BigInt(this.#value) + amount);
    if (Number.isSafeInteger(value)) this.#value = value;
    return Number.isSafeInteger(value);
  }

  #put(share: WriterShare, replaced: readonly WriterShare[]): void {
    const shares = this.#shares;
    for (const old of replaced) {
      const index = shares.lastIndexOf(old);
      if (index >= 0) shares.splice(index, 1);
    }
    if (shares.push(share) > MOST_SHARES) this.#forgotten = Math.max(this.#forgotten, shares.shift()!.last);
  }

  #capture(): Sums {
    return { value: this.#value, shares: [...this.#shares], forgotten: this.#forgotten };
  }
}

function isWithin(inner: WriterShare, outer: WriterShare): boolean {
  return outer.from <= inner.from && inner.to <= outer.to;
}

/** What was added beside older members, or by writers whose share has been given up. */
function unshared({ value, shares }: Sums): bigint {
  return shares.reduce((rest, { sum }) => rest - sum, BigInt(value));
}
