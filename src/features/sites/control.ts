/** What the members of one site tell each other about the relay. Each holds only within the epoch that it was sent in. */
import { z } from "zod";
import { msgpack } from "../../codec/msgpack.ts";

/** The scope of the relay's own parcels. It has no queue: they are read on arrival. */
export const SITES_SCOPE = "$sites";

/** For each key, a parcel's number. */
export type Positions = readonly (readonly [key: string, number: number])[];

/** The parcels of one origin with numbers above `after`, up to `last`. */
export type ParcelRange = readonly [key: string, after: number, last: number];

/** A place in a backlog, whose order is by site, origin and number. */
export type Cursor = readonly [site: string, origin: string, number: number];

export type SiteControl =
  /** From the master: the sites that answer. */
  | { readonly type: "status"; readonly up: readonly string[] }
  /** From the master: a site has these origins' parcels up to here, or for the reason `lost` will not get them. */
  | { readonly type: "trim"; readonly site: string; readonly upTo: Positions; readonly lost?: string }
  /** Each member answers on arrival, which shows that it has the sender's earlier multicasts. */
  | { readonly type: "sync"; readonly serial: number }
  /** `heir`: this member is a candidate that holds the whole backlog, and is not about to go. */
  | { readonly type: "synced"; readonly serial: number; readonly heir: boolean }
  /** From a new candidate: `donor` is to give the next page of its backlog. */
  | { readonly type: "ask"; readonly donor: string; readonly after?: Cursor }
  | Page;

/** Part of a backlog. The last page has no `next`, and holds the donor's marks and what only a minority got. */
export interface Page {
  readonly type: "page";
  readonly entries: readonly (readonly [site: string, origin: Uint8Array, ageMs: number, parcel: Uint8Array])[];
  readonly next?: Cursor;
  readonly marks: Positions;
  readonly minority?: readonly ParcelRange[];
  /** The donor is a candidate that has had its own handover, so nobody else has more. */
  readonly whole: boolean;
}

const positions = z.array(z.tuple([z.string(), z.int()]));
const cursor = z.tuple([z.string(), z.string(), z.int()]).optional();
const bytes = z.instanceof(Uint8Array);
const schema: z.ZodType<SiteControl> = z.discriminatedUnion("type", [
  z.object({ type: z.literal("status"), up: z.array(z.string()) }),
  z.object({ type: z.literal("trim"), site: z.string(), upTo: positions, lost: z.string().optional() }),
  z.object({ type: z.literal("sync"), serial: z.int() }),
  z.object({ type: z.literal("synced"), serial: z.int(), heir: z.boolean() }),
  z.object({ type: z.literal("ask"), donor: z.string(), after: cursor }),
  z.object({
    type: z.literal("page"),
    entries: z.array(z.tuple([z.string(), bytes, z.number(), bytes])),
    next: cursor,
    marks: positions,
    minority: z.array(z.tuple([z.string(), z.int(), z.int()])).optional(),
    whole: z.boolean(),
  }),
]);

/** Sends to one member, or to all. It needs no credit, and is read on arrival. */
export type Tell = (control: SiteControl, to?: string) => void;

/** `undefined` for a message that this version does not know. Throws for bytes that are not MessagePack. */
export function decodeControl(payload: Uint8Array): SiteControl | undefined {
  return schema.safeParse(msgpack.decode(payload)).data;
}
