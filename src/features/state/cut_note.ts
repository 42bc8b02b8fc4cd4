/** What each member says about itself in a view change. Every member gets all notes with the cut, so they stay small. */
import { z } from "zod";
import { msgpack } from "../../codec/msgpack.ts";
import type { Ballot } from "../../wire/ballot.ts";
import type { Cut } from "../../wire/control.ts";
import { WIRE_LIMITS } from "../../wire/limits.ts";
import { MOST_HISTORIES } from "./history.ts";

export interface CutNote {
  /** It has states, and will report on them after the cut. */
  readonly reports?: boolean;
  /** It has been in a primary view since it connected. */
  readonly witness?: boolean;
  /** The last history that it was part of, and then those that this supersedes. */
  readonly histories?: readonly Ballot[];
  /** How long ago the latest histories that it has heard of began. */
  readonly agesMs?: readonly (readonly [history: Ballot, ageMs: number])[];
  /** The members that it lost because it did not run. */
  readonly stalledFrom?: readonly string[];
}

const schema: z.ZodType<CutNote> = z.object({
  reports: z.boolean().optional(),
  witness: z.boolean().optional(),
  histories: z.array(z.string().max(24)).max(MOST_HISTORIES).optional(),
  agesMs: z.array(z.tuple([z.string().max(24), z.number().min(0)])).max(MOST_HISTORIES).optional(),
  stalledFrom: z.array(z.string().max(16)).max(WIRE_LIMITS.members).optional(),
});

/** By rank. An unreadable note says nothing. */
export function notesOf({ notes }: Cut): CutNote[] {
  return notes.map((bytes) => {
    try {
      return bytes.length > 0 ? schema.parse(msgpack.decode(bytes), { jitless: true }) : {};
    } catch {
      return {};
    }
  });
}
