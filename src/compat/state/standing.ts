/** What the released rules rank a copy by. It is kept up in every cut, since an older member may join at any time. */
import type { Ballot } from "../../wire/ballot.ts";
import type { EpochSide } from "../../wire/control.ts";
import type { ScopeNote } from "./note.ts";
import type { LegacyAssignment } from "./plan.ts";
import { type Footing, NO_FOOTING, NO_VERSION, type Version } from "./version.ts";

export interface Standing {
  readonly origin: Ballot;
  readonly version: Version;
  readonly footing: Footing;
  /** Its version once the transfer under way has ended. */
  readonly coming: Version;
}

export const NO_STANDING: Standing = { origin: "", version: NO_VERSION, footing: NO_FOOTING, coming: NO_VERSION };

/** After a cut that the released rules have planned. `before` is the epoch that it ends. */
export function afterLegacyCut(
  standing: Standing,
  note: ScopeNote,
  assignment: LegacyAssignment,
  before: Ballot,
): Standing {
  const { footing, replace, own, version } = assignment;
  if (note.status !== "current") return { ...standing, footing, coming: version };
  return { origin: before, footing, version: replace ? own : version, coming: version };
}

/** After a cut that they had no part in, for a copy that was current on `side`. */
export function afterOtherCut(standing: Standing, side: EpochSide, primary: boolean, ageMs: number): Standing {
  const history = standing.footing.history || side.epoch;
  const position = side.safe ?? Number.MAX_SAFE_INTEGER;
  const shared = primary && position > 0;
  const moment = shared ? { history, atMs: standing.footing.atMs } : standing.version;
  const version = primary ? { ...moment, epoch: side.epoch, position } : standing.version;
  const footing = { history, atMs: ageMs, witnessed: shared ? history : standing.footing.witnessed };
  return { origin: side.epoch, version, footing, coming: version };
}
