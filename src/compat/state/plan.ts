/** Decides who takes which state from whom at a cut. It is pure, so all members decide alike without another message. */
import type { Ballot } from "../../wire/ballot.ts";
import { isBlank, keepsUp, type LegacyCopy, type LegacyHolder, rankCopies } from "./copies.ts";
import { type Footing, shift, type Version } from "./version.ts";

/** One state to fetch: from one member, or from one of each side, the winner first, for its `merge`. */
export interface LegacySource {
  readonly name: string;
  readonly providers: readonly string[];
}

/** What one holder does at the cut. */
export interface LegacyAssignment {
  /** Its copy is out of date until the sources have been set. With none, its copy counts as current from here on. */
  readonly replace: boolean;
  readonly sources: readonly LegacySource[];
  /** The states that it needs, and that only members who have already failed it have. */
  readonly unavailable: readonly string[];
  /** Its copy was not current, but is the best there is, and so is what the others get. */
  readonly chosen: boolean;
  /** Another copy is the winner. */
  readonly lost: boolean;
  /** How far its own copy has come at the cut. */
  readonly own: Version;
  /** What its copy is once it is current. */
  readonly version: Version;
  readonly updated: boolean;
  readonly footing: Footing;
}

/** The part of an assignment that is about the copy. */
type Share = Omit<LegacyAssignment, "footing">;

/** `holders` are in view order, and `epoch` is the one that the cut begins. */
export function planScope(
  epoch: Ballot,
  holders: readonly LegacyHolder[],
  quorum: number,
): Map<string, LegacyAssignment> {
  const copies = rankCopies(holders, quorum);
  const history = continuedHistory(holders, copies, quorum) ?? epoch;
  return new Map(holders.map((holder) => {
    const footing = { history, atMs: holder.ageMs, witnessed: witnessedBy(holder, copies) };
    return [holder.member.id, { ...copies.length > 0 ? assign(holder, copies) : keep(holder), footing }];
  }));
}

/** The winner's history, if a quorum of the holders has been part of it. */
function continuedHistory(
  holders: readonly LegacyHolder[],
  copies: readonly LegacyCopy[],
  quorum: number,
): Ballot | undefined {
  const history = copies[0]?.version.history;
  const witnesses = holders.filter((holder) => !holder.member.observer && witnessedBy(holder, copies) === history);
  return history && witnesses.length >= quorum ? history : undefined;
}

function copyOf(holder: LegacyHolder, copies: readonly LegacyCopy[]): LegacyCopy | undefined {
  return copies.find((copy) => copy.holders.includes(holder));
}

function witnessedBy(holder: LegacyHolder, copies: readonly LegacyCopy[]): Ballot {
  const own = copyOf(holder, copies);
  return own?.shared ? own.version.history : holder.note.footing.witnessed;
}

function keep(holder: LegacyHolder): Share {
  const { version, updated } = holder.note;
  const nothing = { sources: [], unavailable: [], chosen: false, lost: false };
  return { replace: !keepsUp(holder), ...nothing, own: version, version, updated };
}

function assign(holder: LegacyHolder, copies: readonly LegacyCopy[]): Share {
  const [winner] = copies;
  // A stale copy beside a current one has already lost to it, or has been merged into it.
  const rivals = copies.filter((copy) => copy.current === winner.current && !isBlank(copy));
  const { note, member, ageMs } = holder;
  const won = winner.holders.includes(holder);
  const sources: LegacySource[] = [];
  const unavailable: string[] = [];
  let replace = !won || !winner.current;
  for (const name of new Set([...note.names, ...note.wants])) {
    const sides = note.merges.includes(name) ? rivals.filter((copy) => offers(copy, name).length > 0) : [];
    if (sides.length > 1) {
      replace = true;
      sources.push({
        name,
        providers: sides.map((copy) => (choose(holder, offers(copy, name)) ?? offers(copy, name)[0]).member.id),
      });
    } else if (!won || note.wants.includes(name)) {
      const offered = offers(winner, name);
      // Of those that declare a new state at the same time, the first gives it to the others.
      if (offered[0] === holder && !note.names.includes(name)) continue;
      const others = offered.filter((provider) => provider.member.id !== member.id);
      const provider = choose(holder, others);
      if (provider) sources.push({ name, providers: [provider.member.id] });
      else if (others.length > 0) unavailable.push(name);
    }
  }
  const own = copyOf(holder, copies);
  const chosen = !keepsUp(holder) && (won || rivals.includes(own!));
  const versions = { own: own ? shift(own.version, ageMs) : note.version, version: shift(winner.version, ageMs) };
  return { replace, sources, unavailable, chosen, lost: !won, ...versions, updated: winner.updated };
}

function offers({ providers }: LegacyCopy, name: string): LegacyHolder[] {
  const having = providers.filter(({ note }) => note.names.includes(name));
  return having.length > 0 ? having : providers.filter(({ note }) => note.wants.includes(name)).slice(0, 1);
}

function choose({ note, member: self }: LegacyHolder, offered: readonly LegacyHolder[]): LegacyHolder | undefined {
  const able = offered.filter(({ member }) => !note.avoid.includes(member.id));
  const is = (key: string | undefined) => able.find(({ member }) => member.id === key || member.name === key);
  return is(self.id) ?? is(note.prefer) ?? able[0];
}
