/** Decides who takes which state from whom at a cut. It is pure, so all members decide alike without another message. */
import type { Ballot } from "../../wire/ballot.ts";
import type { MemberInfo, Side } from "../../wire/control.ts";
import type { ScopeNote } from "./note.ts";
import { type Footing, latestFirst, type Moment, shift, type Version } from "./version.ts";

/** A member that has the scope. */
export interface Holder {
  readonly member: Pick<MemberInfo, "id" | "name" | "observer">;
  /** How long the member had been running when it reported. */
  readonly ageMs: number;
  readonly side: Side;
  readonly note: ScopeNote;
}

/** One state to fetch: from one member, or from one of each side, the winner first, for its `merge`. */
export interface Source {
  readonly name: string;
  readonly providers: readonly string[];
}

/** What one holder does at the cut. */
export interface Assignment {
  /** Its copy is out of date until the sources have been set. With none, its copy counts as current from here on. */
  readonly replace: boolean;
  readonly sources: readonly Source[];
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
type Share = Omit<Assignment, "footing">;

/** Holders whose copies are equal at the cut. */
interface Copy {
  readonly holders: readonly Holder[];
  /** Those that may provide, the readiest first. */
  readonly providers: readonly Holder[];
  readonly current: boolean;
  /** A quorum is still in its epoch, so no primary view anywhere is later. That takes no clock to tell. */
  readonly quorate: boolean;
  /** A quorum is known to have shared the epoch that ends here. */
  readonly shared: boolean;
  readonly version: Version;
  readonly updated: boolean;
  readonly stalled: boolean;
}

/** `holders` are in view order. Versions count only with a quorum: without one, every view would have had it. */
export function planScope(epoch: Ballot, holders: readonly Holder[], quorum: number): Map<string, Assignment> {
  const copies = groupCopies(holders, quorum).filter((copy) => copy.providers.length > 0);
  const compareVersions = latestFirst(copies.map(({ version }) => version));
  copies.sort((a, b) => compareCopies(a, b, compareVersions));
  const witnessedBy = (holder: Holder): Ballot =>
    copies.find((copy) => copy.shared && copy.holders.includes(holder))?.version.history ??
      holder.note.footing.witnessed;
  const before = copies[0]?.version.history;
  const witnesses = holders.filter((holder) => !holder.member.observer && witnessedBy(holder) === before);
  const history = before && witnesses.length >= quorum ? before : epoch;
  return new Map(holders.map((holder) => {
    const footing = { history, atMs: holder.ageMs, witnessed: witnessedBy(holder) };
    return [holder.member.id, { ...copies.length > 0 ? assign(holder, copies) : keep(holder), footing }];
  }));
}

function keep(holder: Holder): Share {
  const { version, updated } = holder.note;
  const nothing = { sources: [], unavailable: [], chosen: false, lost: false };
  return { replace: !keepsUp(holder), ...nothing, own: version, version, updated };
}

function assign(holder: Holder, copies: readonly Copy[]): Share {
  const [winner] = copies;
  // A stale copy beside a current one has already lost to it, or has been merged into it.
  const rivals = copies.filter((copy) => copy.current === winner.current && !isBlank(copy));
  const { note, member, ageMs } = holder;
  const won = winner.holders.includes(holder);
  const sources: Source[] = [];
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
  const own = copies.find((copy) => copy.holders.includes(holder));
  const chosen = !keepsUp(holder) && (won || rivals.includes(own!));
  const versions = { own: own ? shift(own.version, ageMs) : note.version, version: shift(winner.version, ageMs) };
  return { replace, sources, unavailable, chosen, lost: !won, ...versions, updated: winner.updated };
}

function offers({ providers }: Copy, name: string): Holder[] {
  const having = providers.filter(({ note }) => note.names.includes(name));
  return having.length > 0 ? having : providers.filter(({ note }) => note.wants.includes(name)).slice(0, 1);
}

function choose({ note, member: self }: Holder, offered: readonly Holder[]): Holder | undefined {
  const able = offered.filter(({ member }) => !note.avoid.includes(member.id));
  const is = (key: string | undefined) => able.find(({ member }) => member.id === key || member.name === key);
  return is(self.id) ?? is(note.prefer) ?? able[0];
}

/** Whether a holder's copy is its side's, or will be. */
function keepsUp({ note, side }: Holder): boolean {
  return note.status === "current" ||
    (note.status === "fetching" && note.providers.every((id) => side.members.includes(id)));
}

function groupCopies(holders: readonly Holder[], quorum: number): Copy[] {
  const groups = new Map<string, Holder[]>();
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
function momentOf(group: readonly Holder[]): Moment {
  const { note, ageMs, side } = group.find(({ note }) => note.footing.history) ?? group[0];
  return { history: note.footing.history || side.epoch, atMs: note.footing.atMs - ageMs };
}

/** The winner sorts first. The sort is stable and the copies are in view order, so a tie goes to the older. */
function compareCopies(a: Copy, b: Copy, compareVersions: (a: Version, b: Version) => number): number {
  const voters = (copy: Copy) => copy.holders.filter(({ member }) => !member.observer).length;
  const prefer = (test: (copy: Copy) => boolean) => Number(test(b)) - Number(test(a));
  return prefer((copy) => !isBlank(copy)) ||
    prefer((copy) => copy.updated) ||
    prefer((copy) => copy.quorate) ||
    compareVersions(a.version, b.version) ||
    prefer((copy) => copy.current) ||
    prefer((copy) => !copy.stalled) ||
    voters(b) - voters(a);
}

function isBlank({ current, holders }: Copy): boolean {
  return !current && holders[0].note.blank;
}
