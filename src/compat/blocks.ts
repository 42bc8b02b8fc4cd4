/** The forms in which members of the first release exchange the blocks' states, and their rules where ours differ. */
import { deepEqual } from "fast-equals";
import { z } from "zod";

/** An entry of a map. */
export type Row = [key: string, bytes: Uint8Array, owner: string | undefined];

/** A lock's or a leader's queue. */
export interface WaitQueueState {
  tickets: string[];
  token: number;
  leaseMs?: number;
  owedMs: number;
}

const span = z.number().nonnegative();

export const mapState = z.array(
  z.tuple([z.string(), z.instanceof(Uint8Array), z.union([z.string(), z.undefined()])]),
) as z.ZodType<Row[], Row[]>;

export const counterState: z.ZodType<number, number> = z.int();

export const waitQueueState: z.ZodType<WaitQueueState, WaitQueueState> = z.object({
  tickets: z.array(z.string()),
  token: z.int().nonnegative(),
  leaseMs: span.optional(),
  owedMs: span,
});

/** The winner's rows, and after them the losers' owned rows under keys that the winner lacks. */
export function mergeRows([winner, ...losers]: Row[][]): Row[] {
  const keys = new Set(winner.map(([key]) => key));
  return winner.concat(losers.flat().filter(([key, , owner]) => owner && !keys.has(key) && keys.add(key)));
}

/** An older member's verdict on `compareAndSet`, which compares what its own schema makes of the entry. */
export function matchesOutput(expected: unknown, output: unknown): boolean {
  return deepEqual(expected, output);
}

/** A key that no map has, so that its deletion has no effect at an older member. */
export const NO_KEY = "\0muster";
