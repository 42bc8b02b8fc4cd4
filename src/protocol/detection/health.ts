import type { Gossip, MemberInfo } from "../../wire/control.ts";
import type { Context } from "../common/context.ts";

/**
 * Why a member is out for good. `departed`: it moved on to a view without us. `unresponsive`: it is heard, but takes
 * no part in our view change.
 */
export type Verdict = "left" | "crashed" | "departed" | "unresponsive";

/** What one member knows of another in its view. */
export interface Health {
  readonly info: MemberInfo;
  heardAt: number;
  /** Since when it is expected to be heard. Absent while it is not, and its silence means nothing. */
  watchedSince: number | undefined;
  /** When it was last asked for a status, since it sends none unasked. */
  askedAt?: number;
  verdict?: Verdict;
  /** Silent for the whole timeout. Unlike a verdict, it is withdrawn when the member is heard. */
  suspected: boolean;
  /** Whether the application has been told. */
  announced: boolean;
  /** What it last said of the others, and when. */
  gossip?: Gossip;
  gossipAt?: number;
  /** When the link to it was last reported as quiet. */
  reportedAt?: number;
}

/** Never, for a member that is not watched. */
export function silentSince({ heardAt, watchedSince = Infinity }: Health): number {
  return Math.max(heardAt, watchedSince);
}

/** Whether it has been silent for half of the timeout. */
export function isQuiet(health: Health, { now, settings }: Pick<Context, "now" | "settings">): boolean {
  return health.suspected || now - silentSince(health) > settings.suspectMs / 2;
}
