/**
 * Asserts what safety rests on. Only for facts that this member has established itself: a peer's input is validated,
 * never asserted. A member whose invariant fails stops with an `internal` error, and its process goes on.
 */
export function invariant(condition: unknown, message: string): asserts condition {
  if (!condition) throw new Error(`Invariant broken: ${message}`);
}
