/** The protocol's own messages: MessagePack maps, in which a receiver ignores the keys that it does not know. */
import { z } from "zod";
import { isAddress } from "../base/address.ts";
import { msgpack, packTransient } from "../codec/msgpack.ts";
import type { Ballot } from "./ballot.ts";
import { allocateFrame, FRAME_HEADER_BYTES, FrameKind, type Origin } from "./frame.ts";
import { WIRE_LIMITS } from "./limits.ts";
import { type Vote, voteSchema, type VotingOutcome, votingOutcomeSchema } from "./voting.ts";

/**
 * What this release can do. A rule that is new in a revision applies once every member that it concerns has that one.
 *
 * 1. Copies of states are ranked by their ancestry, which members exchange after a cut.
 * 2. Topics. In a large view, heartbeats go only to a few watchers.
 */
export const REVISION = 2;

/** Enough to reach a member. */
export interface Contact {
  readonly id: string;
  readonly address: string;
}

/** What a member says about itself. It never changes. */
export interface MemberInfo extends Contact {
  readonly name: string;
  readonly site?: string;
  /** The user's `meta`, encoded. */
  readonly meta: Uint8Array;
  readonly observer: boolean;
  /** The member's `quorum` option, or 0. For "majority" it is 2, which applies beside members without that. */
  readonly quorum: number;
  /** Present with `quorum: "majority"`. */
  readonly founders?: number;
  /** The names of its layers that need a counterpart, if it has any. */
  readonly layers?: readonly string[];
  /** What it can do. The first release does not say. */
  readonly revision?: number;
}

/** Asks who is at an address, or with `echo` answers that. */
export interface Hello {
  readonly type: "hello";
  readonly address: string;
  /** The highest ballot counter that the sender has seen. */
  readonly counter: number;
  /** The members of the sender's epoch. Left out when the other end has them. */
  readonly roster?: readonly Contact[];
  /** In a large epoch only the first member gives the roster. The others give its address instead. */
  readonly first?: string;
  /** The receiver's epoch, when the sender has its roster. */
  readonly knows?: Ballot;
  /** The sender can talk, both ways, with every member of `knows`. */
  readonly reaches?: boolean;
  /** The members of the receiver's epoch that have long reached all of the sender's, without a merge to show for it. */
  readonly reachedBy?: readonly string[];
  /** The address that was probed, as the prober spelled it. */
  readonly via: string;
  /** The probe is for this member. Any other answers it, with this key, and neither takes the other for a neighbour. */
  readonly seeks?: string;
  readonly sentAt?: number;
  readonly echo?: number;
  /** As in the sender's description of itself. */
  readonly revision?: number;
}

/** The heartbeat, which also acknowledges and gossips. */
export interface StatusMessage {
  readonly type: "status";
  /** Of the multicast streams: the receiver's as far as the sender has it; the sender's last; the sender's stable. */
  readonly multicast: readonly number[];
  readonly session: Ballot;
  /** Of the unicast streams: the receiver's as far as the sender has it; the sender's last. */
  readonly unicast: readonly number[];
  /** How much of the total order the sender holds; from the sequencer, how much a quorum holds. */
  readonly order?: number;
  /** Asks for a status at once, which echoes this. */
  readonly sentAt?: number;
  readonly echo?: number;
  readonly gossip?: Gossip;
  /** The sender needs a view change to unfreeze, or to get a cut for a state transfer. */
  readonly wantsRound?: boolean;
}

/** What a member thinks of the others, by id. */
export interface Gossip {
  /** Silent for the whole timeout. */
  readonly suspects: readonly string[];
  /** Silent for half of it. */
  readonly quiet: readonly string[];
  /** Known to have stopped. */
  readonly crashed: readonly string[];
  readonly left: readonly string[];
}

/** Asks for bundles again: of `source`'s multicast stream in `stream`, or else of the unicast session `stream`. */
export interface Repair {
  readonly type: "repair";
  readonly stream: Ballot;
  readonly source?: string;
  readonly ranges: readonly (readonly [first: number, last: number])[];
}

export interface Propose {
  readonly type: "propose";
  readonly ballot: Ballot;
  readonly address: string;
  readonly members: readonly string[];
}

/** How a view is known to users. It outlives an epoch change that keeps the members. */
export interface ViewLabel {
  readonly id: string;
  readonly seq: number;
  readonly creator: string;
}

/** A frozen member's account of the epoch that it is leaving. */
export interface Report {
  readonly type: "report";
  readonly ballot: Ballot;
  readonly member: MemberInfo;
  readonly view: ViewLabel;
  readonly rank: number;
  readonly quorum: number;
  readonly primary: boolean;
  readonly ageMs: number;
  /** Its gap-free position in each member's stream, by rank. */
  readonly positions: readonly number[];
  /** How much of the total order it holds and knows a quorum to hold. */
  readonly safe: number;
  /** The last cut that it was ready for, which somebody may have installed. */
  readonly ready?: Ballot;
  readonly note: Uint8Array;
  readonly vote?: Vote;
}

/** The members that come from one epoch, and where that epoch ends for them. */
export interface EpochSide {
  readonly epoch: Ballot;
  readonly members: readonly string[];
  readonly positions: readonly number[];
  /** For each stream, the index in `members` of one that has it up to its position. */
  readonly holders: readonly number[];
  /** How much of the total order may be delivered. Left out when all may be, since the side is a quorum. */
  readonly safe?: number;
  /** Whether the epoch had a quorum. */
  readonly primary: boolean;
}

export interface Cut {
  readonly type: "cut";
  readonly ballot: Ballot;
  readonly view: ViewLabel;
  readonly members: readonly MemberInfo[];
  /** Each member's note, by rank. */
  readonly notes: readonly Uint8Array[];
  /** How long each member had been running when it reported, by rank. */
  readonly agesMs: readonly number[];
  readonly sides: readonly EpochSide[];
  /** Members that are left out because they failed. */
  readonly failed: readonly string[];
  /** Present under `quorum: "majority"`, unless the leader is an observer of an older release. */
  readonly voting?: VotingOutcome;
}

/** `ready`: the sender has all of the cut. `install`: so has everyone. */
export interface RoundStep {
  readonly type: "ready" | "install";
  readonly ballot: Ballot;
}

/** The sender takes no part in this ballot, or no longer leads it. */
export interface Decline {
  readonly type: "decline";
  readonly ballot: Ballot;
  readonly counter: number;
}

/** `goodbye`: the sender is leaving. `farewell`: that was heard. */
export interface Goodbye {
  readonly type: "goodbye" | "farewell";
  readonly address: string;
}

export type ControlBody = Hello | StatusMessage | Repair | Propose | Report | Cut | RoundStep | Decline | Goodbye;

/** What every control message carries. */
export interface ControlHeader {
  /** The receiver's id, so that a restarted process never answers for the old one. Empty in a probe. */
  readonly to: string;
  /** The sender's epoch. */
  readonly epoch: Ballot;
}

export type Control = ControlBody & ControlHeader;
/** A report, with the epoch that it is about. */
export type SignedReport = Report & ControlHeader;

const id = z.string().regex(/^[0-9a-f]{16}$/);
// The top of the counter's range stays free, so that there is always a higher ballot that still fits its digits.
const ballot = z.string().regex(/^[0-9a-e][0-9a-f]{23}$/);
const counter = z.int().min(0).max(0xefffffff);
const count = z.int().min(0).max(2 ** 48 - 1);
const time = z.number().min(0);
const name = z.string().max(WIRE_LIMITS.nameLength);
const address = z.string().max(300).refine(isAddress);
const bytes = (most: number) => z.instanceof(Uint8Array).refine((value) => value.length <= most);
const perMember = <T extends z.ZodType>(item: T) => z.array(item).max(WIRE_LIMITS.members);
const note = bytes(WIRE_LIMITS.noteBytes);
const view = z.object({ id: z.string().max(64), seq: count, creator: id });
const ids = perMember(id);
// Loose, because a leader passes on what a newer member says about itself.
const member = z.looseObject({
  id,
  address,
  name,
  site: name.optional(),
  meta: bytes(WIRE_LIMITS.metaBytes),
  observer: z.boolean(),
  layers: z.array(name).max(WIRE_LIMITS.layers).optional(),
  quorum: count,
  founders: count.optional(),
  revision: count.optional(),
});
const header = { to: z.string().max(16), epoch: ballot };
const timing = { sentAt: time.optional(), echo: time.optional() };

const control: z.ZodType<Control> = z.discriminatedUnion("type", [
  z.object({
    type: z.literal("hello"),
    ...header,
    ...timing,
    address,
    counter,
    roster: perMember(z.object({ id, address })).min(1).optional(),
    first: address.optional(),
    knows: ballot.optional(),
    reaches: z.boolean().optional(),
    reachedBy: ids.optional(),
    via: z.string().max(300),
    revision: count.optional(),
    seeks: id.optional(),
  }),
  z.object({
    type: z.literal("status"),
    ...header,
    ...timing,
    multicast: z.array(count).min(3).max(16),
    session: ballot,
    unicast: z.array(count).min(2).max(16),
    order: count.optional(),
    gossip: z.object({ suspects: ids, quiet: ids, crashed: ids, left: ids }).optional(),
    wantsRound: z.boolean().optional(),
  }),
  z.object({
    type: z.literal("repair"),
    ...header,
    stream: ballot,
    source: id.optional(),
    ranges: z.array(z.tuple([count, count])).min(1).max(WIRE_LIMITS.repairRanges),
  }),
  z.object({ type: z.literal("propose"), ...header, ballot, address, members: ids }),
  z.object({
    type: z.literal("report"),
    ...header,
    ballot,
    member,
    view,
    rank: count,
    quorum: count,
    primary: z.boolean(),
    ageMs: time,
    positions: perMember(count),
    safe: count,
    ready: ballot.optional(),
    note,
    vote: voteSchema.optional(),
  }),
  z.object({
    type: z.literal("cut"),
    ...header,
    ballot,
    view,
    members: perMember(member),
    notes: perMember(note),
    agesMs: perMember(time),
    sides: perMember(z.object({
      epoch: ballot,
      members: ids,
      positions: perMember(count),
      holders: perMember(count),
      safe: count.optional(),
      primary: z.boolean(),
    })),
    failed: ids,
    voting: votingOutcomeSchema.optional(),
  }),
  z.object({ type: z.enum(["ready", "install"]), ...header, ballot }),
  z.object({ type: z.literal("decline"), ...header, ballot, counter }),
  z.object({ type: z.enum(["goodbye", "farewell"]), ...header, address }),
]);

export function encodeControl(origin: Origin, header: ControlHeader, body: ControlBody): Uint8Array {
  const fields: Record<string, unknown> = { to: header.to, epoch: header.epoch };
  for (const key in body) {
    const value = body[key as keyof ControlBody];
    if (value !== undefined) fields[key] = value;
  }
  const packed = packTransient(fields);
  const frame = allocateFrame(FrameKind.control, origin, packed.length);
  frame.set(packed, FRAME_HEADER_BYTES);
  return frame;
}

/** Reads the body of a frame of kind `control`. Gives `undefined` for one that is malformed or of an unknown type. */
export function decodeControl(body: Uint8Array): Control | undefined {
  try {
    const fields = msgpack.decode(body);
    // Generating a parser pays only for the one type that keeps coming. For the others it would slow a first join.
    return control.safeParse(fields, { jitless: (fields as Partial<Control>).type !== "status" }).data;
  } catch {
    return undefined;
  }
}
