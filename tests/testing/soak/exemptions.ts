/** A checker that excuses many writes has stopped checking, so a soak counts them and allows only a few. */

/** The count of the writes that resolved. */
export const WRITES = "writes that resolved";
/** Begins each count of those writes on which a checker gave no verdict. The rest is the reason. */
export const EXEMPT = "writes exempt: ";
const MOST_EXEMPT = 0.02;

/** What share of the writes in these counts was exempt. A suite that counts no writes has none. */
export function exemptShare(totals: ReadonlyMap<string, number>): { text: string; excessive: boolean } | undefined {
  const writes = totals.get(WRITES);
  if (!writes) return undefined;
  const exempt = [...totals].reduce((sum, [what, times]) => what.startsWith(EXEMPT) ? sum + times : sum, 0);
  const percent = (100 * exempt / writes).toFixed(2);
  return {
    text: `Exempt from a check: ${exempt} of ${writes} writes, or ${percent}%. At most ${100 * MOST_EXEMPT}% may be.`,
    excessive: exempt > MOST_EXEMPT * writes,
  };
}
