/**
 * Names one attempt to change the view, and the epoch that it installs: a counter (8 hexadecimal digits) followed by
 * its leader's id. Comparing two as strings puts them in the protocol's order.
 */
export type Ballot = string;

/** A ballot's size on the wire. */
export const BALLOT_BYTES = 12;

export function makeBallot(counter: number, leader: string): Ballot {
  return counter.toString(16).padStart(8, "0") + leader;
}

export function counterOf(ballot: Ballot): number {
  return parseInt(ballot.slice(0, 8), 16);
}

export function leaderOf(ballot: Ballot): string {
  return ballot.slice(8);
}

/** Whether this is the epoch of a member that is still connecting, and so has never been in a view. */
export function isFresh(epoch: Ballot): boolean {
  return epoch.startsWith("00000000");
}
