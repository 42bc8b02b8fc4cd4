/** Which scopes follow the released rules at a cut: those that an older member holds. */
import type { Cut, MemberInfo } from "../../wire/control.ts";
import { WIRE_LIMITS } from "../../wire/limits.ts";
import { msgpack } from "../../codec/msgpack.ts";
import type { LegacyHolder } from "./copies.ts";
import { decodeNote, type ScopeNote } from "./note.ts";
import type { LegacyAssignment } from "./plan.ts";

/** What all notes of a cut may take, within the 4 MiB of a control message. */
const CUT_BYTES = 3.5 * 1024 * 1024;
/** What is left in a note for all but its scopes. */
const SPARE_BYTES = 8 * 1024;

export function isOlder({ revision }: Pick<MemberInfo, "revision">): boolean {
  return revision === undefined;
}

/** A scope that an older member holds. */
export interface LegacyScope {
  /** In view order. */
  readonly holders: readonly LegacyHolder[];
  /** The name of an older one. */
  readonly older: string;
}

export function legacyScopesOf({ members, notes, agesMs, sides }: Cut): Map<string, LegacyScope> {
  const scopes = new Map<string, { holders: LegacyHolder[]; older: string }>();
  if (!members.some(isOlder)) return scopes;
  const noted = notes.map(decodeNote);
  members.forEach((member, rank) => {
    if (isOlder(member)) {
      for (const { scope } of noted[rank]) scopes.set(scope, { holders: [], older: member.name });
    }
  });
  members.forEach((member, rank) => {
    const side = sides.find((candidate) => candidate.members.includes(member.id));
    if (side) {
      for (const note of noted[rank]) {
        scopes.get(note.scope)?.holders.push({ member, ageMs: agesMs[rank], side, note });
      }
    }
  });
  return scopes;
}

/** As many of the notes, from the first on, as fit a cut of this many members. */
export function fitNotes(notes: Iterable<ScopeNote>, memberCount: number): ScopeNote[] {
  let roomBytes = Math.min(WIRE_LIMITS.noteBytes - SPARE_BYTES, CUT_BYTES / memberCount);
  const fitting: ScopeNote[] = [];
  for (const note of notes) {
    if ((roomBytes -= msgpack.encode(note).length) < 0) break;
    fitting.push(note);
  }
  return fitting;
}

/** By state name, the members that will read it from `provider`. */
export function readersOf(provider: string, plan: ReadonlyMap<string, LegacyAssignment>): Map<string, string[]> {
  const readers = new Map<string, string[]>();
  for (const [reader, { sources }] of plan) {
    for (const { name, providers } of sources) {
      if (providers.includes(provider)) readers.set(name, [...readers.get(name) ?? [], reader]);
    }
  }
  return readers;
}
