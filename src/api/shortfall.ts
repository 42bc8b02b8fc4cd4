import type { View } from "./member.ts";

const MOST_NAMED = 8;

/** Says what a view that is not primary lacks, and what to do, as the end of a sentence. */
export function describeShortfall({ members, quorum, missing = [] }: View): string {
  const present = members.filter(({ observer }) => !observer).length;
  if (missing.length === 0) {
    return `the view has ${present} of the ${quorum} members needed: start more, or wait for them`;
  }
  const names = missing.slice(0, MOST_NAMED).map(({ name }) => name).join(", ");
  const more = missing.length > MOST_NAMED ? ` and ${missing.length - MOST_NAMED} more` : "";
  return `the view has fewer than ${quorum} of the last voters: ` +
    `it waits for ${names}${more}. If they are gone for good, reset the quorum`;
}
