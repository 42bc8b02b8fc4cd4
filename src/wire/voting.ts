/** What reports and cuts carry under `quorum: "majority"`. */
import { z } from "zod";
import type { Ballot } from "./ballot.ts";
import { BLOCK_SET_BYTES, type BlockSet } from "./block_set.ts";
import { WIRE_LIMITS } from "./limits.ts";

/** A record holds no more attempts than this. With that many in doubt, no further one is made. */
export const MOST_ATTEMPTS = 16;

/** The name is kept so that a member can say whom it waits for, even if it never met them. */
export type Voter = readonly [id: string, name: string];

/** The voters of one primary epoch, oldest first. */
export interface Electorate {
  readonly ballot: Ballot;
  readonly voters: readonly Voter[];
  /** The voters that were not in its view, and so cannot tell whether it began. */
  readonly absent?: readonly string[];
  /** The cut at which the voters last changed, and who they were until then. */
  readonly before?: { readonly ballot: Ballot; readonly voters: readonly Voter[] };
  /** All of them were about to leave, so nobody need wait for them. */
  readonly final?: boolean;
}

/** What a member knows of one succession of primary epochs. */
export interface VotingRecord {
  /** The ballot that founded it. */
  readonly origin: Ballot;
  /** The last that is known to have begun. */
  readonly last?: Electorate;
  /** Later ones that a member was ready for, and that others may therefore have begun. */
  readonly attempts: readonly Electorate[];
}

/** A member's part of its report. */
export interface Vote {
  readonly record?: VotingRecord;
  /** The numeric quorum of its last epoch that had one, until it has been in a primary epoch without. */
  readonly fixed?: number;
  /** It has been in a primary epoch, and the last of those was not `final`. */
  readonly veteran?: boolean;
  /** The last primary epoch of its succession in which it had caught up. */
  readonly asOf?: Ballot;
  /** Its copies hold all that its epoch began with. */
  readonly caughtUp: boolean;
  /** The blocks that it has made. */
  readonly blocks?: BlockSet;
  readonly leaving: boolean;
  /** An operator has said that the missing voters are dead. */
  readonly reset: boolean;
}

/** What a cut decides from the votes. */
export interface VotingOutcome {
  /** All that the members know together of the succession that counts. */
  readonly record?: VotingRecord;
  /** The voters of the epoch that begins, if it is primary. */
  readonly next?: Electorate;
  /** The members of a primary epoch that are not yet known to have caught up. */
  readonly behind: readonly string[];
  /** The blocks that a newcomer needs in order to vote. */
  readonly blocks?: BlockSet;
  /** The voters that an epoch which is not primary waits for. */
  readonly missing: readonly Voter[];
  /** For users: how many members make a quorum. */
  readonly needed: number;
}

const id = z.string().regex(/^[0-9a-f]{16}$/);
const ballot = z.string().regex(/^[0-9a-e][0-9a-f]{23}$/);
const size = z.int().min(0).max(WIRE_LIMITS.members);
const voters = z.array(z.tuple([id, z.string().max(WIRE_LIMITS.nameLength)])).max(2 * WIRE_LIMITS.members);
const before = z.object({ ballot, voters: voters.min(1) });
const electorate = before.extend({
  absent: z.array(id).max(2 * WIRE_LIMITS.members).optional(),
  before: before.optional(),
  final: z.boolean().optional(),
});
const blocks = z.instanceof(Uint8Array).refine(({ length }) => length === BLOCK_SET_BYTES).optional();
const record = z.object({
  origin: ballot,
  last: electorate.optional(),
  attempts: z.array(electorate).max(MOST_ATTEMPTS),
});

export const voteSchema: z.ZodType<Vote> = z.object({
  record: record.optional(),
  fixed: size.optional(),
  veteran: z.boolean().optional(),
  asOf: ballot.optional(),
  caughtUp: z.boolean(),
  blocks,
  leaving: z.boolean(),
  reset: z.boolean(),
});

export const votingOutcomeSchema: z.ZodType<VotingOutcome> = z.object({
  record: record.optional(),
  next: electorate.optional(),
  behind: z.array(id).max(WIRE_LIMITS.members),
  blocks,
  missing: voters,
  needed: z.int().min(0),
});
