/**
 * Before a member leaves, its blocks give up what it holds. Once it is leaving nothing can be sent, and the others
 * could not tell its lock from that of a member that is cut off and still at work: they would wait out the lease.
 */
import type { Clock } from "../base/adapter.ts";
import type { BlockState } from "../features/state/block_state.ts";
import type { ScopeRegistry } from "../messaging/scopes/registry.ts";

/** How long jobs get to heed their signals. Some platforms kill a process 5 s after they have asked it to stop. */
export const RESIGN_MS = 1000;

/** Tells every block, and then calls `leave`: at once, unless a job has yet to return. */
export function resignBlocks(
  scopes: Iterable<ScopeRegistry>,
  clock: Clock,
  leave: () => void,
): void {
  const states = [...scopes].flatMap(({ states }) => [...states.values()] as Partial<BlockState>[]);
  const jobs = states.flatMap(({ block }) => block?.resign?.() ?? []);
  if (jobs.length === 0) return leave();
  const cancel = clock.after(RESIGN_MS, leave);
  Promise.all(jobs).then(cancel).then(leave);
}
