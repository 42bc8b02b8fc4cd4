/**
 * A simulation runs alike on every runtime, so `npm test` gives each runtime a share of a soak's seeds. A test file that
 * is run in any other way takes them all.
 */
import process from "node:process";

/** The variable that names a run's share, such as "2/3" for the second of three. */
export const SHARE_VARIABLE = "TEST_SEED_SHARE";

/** This run's share of the seeds from `first` to `last`. */
export function ownSeeds(first: number, last: number, share: string = process.env[SHARE_VARIABLE] ?? "1/1"): number[] {
  const [place, shares] = share.split("/").map(Number);
  if (!(place >= 1 && place <= shares)) throw new Error(`${SHARE_VARIABLE} is like "2/3", not "${share}"`);
  return allSeeds(first, last).filter((seed) => (seed - 1) % shares === place - 1);
}

/**
 * Those of `cases` that no seed from `first` to `last` reaches. It asks `reachedBy` about this run's own seeds first,
 * and about the others only while a case is missing.
 */
export async function unreached(
  cases: readonly string[],
  first: number,
  last: number,
  reachedBy: (seed: number) => Promise<Readonly<Record<string, number>>>,
): Promise<readonly string[]> {
  for (const seed of new Set([...ownSeeds(first, last), ...allSeeds(first, last)])) {
    if (cases.length === 0) break;
    const counts = await reachedBy(seed);
    cases = cases.filter((what) => !counts[what]);
  }
  return cases;
}

function allSeeds(first: number, last: number): number[] {
  return Array.from({ length: last - first + 1 }, (_, index) => first + index);
}
