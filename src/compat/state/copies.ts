/** Finds the different copies of a scope's states among the members of a cut, and which of them wins. */
import type { EpochSide, MemberInfo } from "../../wire/control.ts";
import type { ScopeNote } from "./note.ts";
import { latestFirst, type Moment, shift, type Version } from "./version.ts";

/** A member that has the scope. */
export interface LegacyHolder {
  readonly member: Pick<MemberInfo, "id" | "name" | "observer">;
  /** How long the member had been running when it reported. */
  readonly ageMs: number;
  readonly side: EpochSide;
  readonly note: ScopeNote;
}

/** Holders whose copies are equal at the cut. */
export interface LegacyCopy {
  readonly holders: readonly LegacyHolder[];
  /** Those that may provide, the readiest first. */
  readonly providers: readonly LegacyHolder[];
  readonly current: boolean;
  /** A quorum is still in its epoch, so no primary view anywhere is later. That takes no clock to tell. */
  readonly quorate: boolean;
  /** A quorum is known to have shared the epoch that ends here. */
  readonly shared: boolean;
  readonly version: Version;
  readonly updated: boolean;
  readonly stalled: boolean;
}

/** The copies that have a provider, the winner first. Versions count only with a quorum: without one, every view had it. */
export function rankCopies(holders: readonly LegacyHolder[], quorum: number): LegacyCopy[] {
  const copies = groupCopies(holders, quorum).filter((copy) => copy.providers.length > 0);
  const compareVersions = latestFirst(copies.map(({ version }) => version));
  return copies.sort((a, b) => compareCopies(a, b, compareVersions));
}

/** Whether a holder's copy is its side's, or will be. */
export function keepsUp({ note, side }: LegacyHolder): boolean {
  return note.status === "current" ||
    (note.status === "fetching" && note.providers.every((id) => side.members.includes(id)));
}

function groupCopies(holders: readonly LegacyHolder[], quorum: number): LegacyCopy[] {
  const groups = new Map<string, LegacyHolder[]>();
  for (const holder of holders) {
    const { note, side, member } = holder;
    const key = keepsUp(holder) ? side.epoch : note.blank ? member.id : `stale ${note.origin}`;
    groups.set(key, [...groups.get(key) ?? [], holder]);
  }
  return [...groups.values()].map((group) => {
    const current = keepsUp(group[0]);
    const { side } = group[0];
    const primary = current && quorum > 1 && side.primary;
    const position = side.safe ?? Number.MAX_SAFE_INTEGER;
    // At 0, this may be the only side that ever installed the epoch.
    const shared = primary && position > 0;
    const noted = group.map(({ note, ageMs }) => shift(note.version, -ageMs));
    const [version] = noted.sort(latestFirst(noted));
    const voters = group.filter(({ member }) => !member.observer);
    const ready = voters.filter(({ note }) => !current || note.status === "current");
    return {
      holders: group,
      providers: ready.length > 0 ? ready : voters,
      current,
      quorate: primary && side.safe === undefined,
      shared,
      version: primary ? { ...shared ? momentOf(group) : version, epoch: side.epoch, position } : version,
      updated: group.some(({ note }) => note.updated),
      stalled: voters.every(({ note }) => note.stalled),
    };
  });
}

/** The moment of the epoch that these holders are leaving. One that declared its state since the last cut has none. */
function momentOf(group: readonly LegacyHolder[]): Moment {
  const { note, ageMs, side } = group.find(({ note }) => note.footing.history) ?? group[0];
  return { history: note.footing.history || side.epoch, atMs: note.footing.atMs - ageMs };
}

/** The winner sorts first. The sort is stable and the copies are in view order, so a tie goes to the older. */
function compareCopies(a: LegacyCopy, b: LegacyCopy, compareVersions: (a: Version, b: Version) => number): number {
  const voters = (copy: LegacyCopy) => copy.holders.filter(({ member }) => !member.observer).length;
  const prefer = (test: (copy: LegacyCopy) => boolean) => Number(test(b)) - Number(test(a));
  return prefer((copy) => !isBlank(copy)) ||
    prefer((copy) => copy.updated) ||
    prefer((copy) => copy.quorate) ||
    compareVersions(a.version, b.version) ||
    prefer((copy) => copy.current) ||
    prefer((copy) => !copy.stalled) ||
    voters(b) - voters(a);
}

export function isBlank({ current, holders }: LegacyCopy): boolean {
  return !current && holders[0].note.blank;
}
