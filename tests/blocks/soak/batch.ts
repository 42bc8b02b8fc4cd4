import { assert, assertEquals } from "@std/assert";
import { ownSeeds, unreached } from "../../support/seeds.ts";
import { exemptShare } from "../../testing/soak/exemptions.ts";
import { describeFailure, SUITES } from "../../testing/soak/suites.ts";

/** Runs some seeds of a suite, which must pass, reach these cases, and exempt few of their writes from the checks. */
export async function checkBatch(suite: string, first: number, last: number, cases: readonly string[]): Promise<void> {
  const { runSeed } = await SUITES[suite]();
  const countsBySeed = new Map<number, Readonly<Record<string, number>>>();
  const totals = new Map<string, number>();

  async function check(seed: number): Promise<Readonly<Record<string, number>>> {
    if (countsBySeed.has(seed)) return countsBySeed.get(seed)!;
    const { violations, counts = {} } = await runSeed(seed, {});
    assert(violations.length === 0, describeFailure(suite, seed, violations));
    for (const [what, times] of Object.entries(counts)) totals.set(what, (totals.get(what) ?? 0) + times);
    countsBySeed.set(seed, counts);
    return counts;
  }

  for (const seed of ownSeeds(first, last)) await check(seed);
  assertEquals(await unreached(cases, first, last, check), []);
  // One run that loses every holder can outweigh a share of the seeds, so the verdict is that of them all.
  for (let seed = first; seed <= last && exemptShare(totals)!.excessive; seed++) await check(seed);
  const { text, excessive } = exemptShare(totals)!;
  assert(!excessive, text);
}
