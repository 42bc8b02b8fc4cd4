/** Whether those that pass `test` are more than half of `voters`, or exactly half with the first. Any two such sets meet. */
export function isMajority<T>(voters: readonly T[], test: (voter: T) => boolean): boolean {
  let count = 0;
  for (const voter of voters) if (test(voter)) count++;
  return 2 * count > voters.length || (count > 0 && 2 * count === voters.length && test(voters[0]));
}
