import type { History } from "./history.ts";
import { labelOf } from "./ledger.ts";

/** G9: every queue has a limit, and stays within it. That no handler hangs the group shows as convergence (G8). */
export function checkBoundedMemory({ members, queueLimits }: History): string[] {
  if (!queueLimits) return [];
  return members.flatMap((member) =>
    Object.entries(member.peaks ?? {}).flatMap(([queue, peak]) => {
      if (!Object.hasOwn(queueLimits, queue)) return `The queue ${queue} of ${labelOf(member)} has no limit`;
      if (peak >= 0 && peak <= queueLimits[queue]) return [];
      return `The queue ${queue} of ${labelOf(member)} reached ${peak}, beyond its limit of ${queueLimits[queue]}`;
    })
  );
}
