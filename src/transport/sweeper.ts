import type { Clock } from "../base/adapter.ts";

/** The time between sweeps. */
export const SWEEP_MS = 1000;

/**
 * Calls `sweep` about once a second until the returned function is called. Transports count ages in sweeps and not in
 * milliseconds, so a process that was stalled reads its sockets before anything of its peers' expires.
 */
export function startSweeping(clock: Clock, sweep: () => void): () => void {
  const run = (): void => {
    cancel = clock.after(SWEEP_MS, run);
    sweep();
  };
  let cancel = clock.after(SWEEP_MS, run);
  return () => cancel();
}

/** Waits for `work`, but no longer than `limitMs`, and leaves no timer behind. */
export function waitAtMost(clock: Clock, limitMs: number, work: Promise<unknown>): Promise<void> {
  return new Promise((resolve) => {
    const cancel = clock.after(limitMs, resolve);
    const done = (): void => {
      cancel();
      resolve();
    };
    work.then(done, done);
  });
}
