/** What the masters of two sites write to each other: the body of one packet. Any message may be lost or repeated. */
import { z } from "zod";
import type { Member } from "../api/member.ts";
import { reasonOf } from "../base/errors.ts";
import { decodeMember, encodeMember, memberId, type ParcelRange } from "../channel/gateway.ts";
import { msgpack } from "../codec/msgpack.ts";
import { WIRE_LIMITS } from "../wire/limits.ts";
import { ParcelReader } from "../wire/parcel.ts";

/** Parcels of one origin, each the next for this site after the one before. */
export interface ParcelRun {
  readonly origin: Member;
  /** The number of the parcel before the first, or 0 if all before it have been acknowledged or given up. */
  readonly after: number;
  readonly parcels: readonly Uint8Array[];
}

/** How far an origin's parcels have come: to the master without a gap, and to every member. The second is the ack. */
export type OriginProgress = readonly [origin: string, held: number, stable: number];

export interface SiteMessage {
  /** Names the sender's epoch. It changes when the sender may have forgotten what it held and had not acknowledged. */
  readonly term: string;
  readonly runs?: readonly ParcelRun[];
  /** Asks for `progress` at once, on these origins. */
  readonly ping?: readonly string[];
  /** Answers runs and pings. Even when empty it shows that the sites can talk both ways. */
  readonly progress?: readonly OriginProgress[];
  /** By origin, parcels that `progress` acknowledges although only a smaller side of a split got them. */
  readonly minority?: readonly ParcelRange[];
  /** Asks for `roster`. */
  readonly census?: boolean;
  readonly roster?: { readonly master: string; readonly members: readonly Member[] };
}

export const MOST_ORIGINS = 4096;

const number = z.int().min(0);
const bytes = z.instanceof(Uint8Array);
const schema = z.object({
  term: z.string().max(128),
  runs: z.array(z.object({ origin: bytes, after: number, parcels: z.array(bytes).min(1) })).optional(),
  ping: z.array(memberId).max(MOST_ORIGINS).optional(),
  progress: z.array(z.tuple([memberId, number, number])).optional(),
  minority: z.array(z.tuple([memberId, number, number])).optional(),
  census: z.boolean().optional(),
  roster: z.object({ master: memberId, members: z.array(bytes).max(WIRE_LIMITS.members) }).optional(),
});

export function encodeSiteMessage({ runs, roster, ...rest }: SiteMessage): Uint8Array {
  const fields = {
    ...rest,
    runs: runs?.map((run) => ({ ...run, origin: encodeMember(run.origin) })),
    roster: roster && { ...roster, members: roster.members.map(encodeMember) },
  };
  return msgpack.encode(Object.fromEntries(Object.entries(fields).filter(([, value]) => value !== undefined)));
}

/** Every member in it is taken to be of `site`, for which the link has vouched. Throws if any part is malformed. */
export function decodeSiteMessage(body: Uint8Array, site: string): SiteMessage {
  try {
    const { runs, roster, ...rest } = schema.parse(msgpack.decode(body));
    for (const parcel of runs?.flatMap(({ parcels }) => parcels) ?? []) {
      if (!new ParcelReader(parcel).route) throw new TypeError("a parcel has no route header");
    }
    return {
      ...rest,
      runs: runs?.map((run) => ({ ...run, origin: decodeMember(run.origin, site) })),
      roster: roster && { ...roster, members: roster.members.map((member) => decodeMember(member, site)) },
    };
  } catch (error) {
    const issue = error instanceof z.ZodError ? error.issues[0] : undefined;
    const reason = issue ? `"${issue.path.join(".")}": ${issue.message}` : reasonOf(error);
    throw new TypeError(`A packet from the site "${site}" is malformed: ${reason}`);
  }
}
