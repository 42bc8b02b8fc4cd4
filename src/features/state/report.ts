/** What a member tells the others about its copy of one scope's states, after a cut. */
import { z } from "zod";
import { msgpack } from "../../codec/msgpack.ts";
import { type Ancestry, MOST_SEGMENTS, MOST_SENDERS, type SegmentKind } from "./ancestry.ts";
import type { Block } from "./block_state.ts";

/**
 * - `current`: it has every update of its side.
 * - `busy`: it has yet to reach this cut, since a transfer is under way. It will then be current, unless that fails.
 * - `stale`: it lost a merge and has not been replaced, or it comes from an earlier connection.
 * - `broken`: it is stale, and could not be replaced. It is left alone until it tries again.
 * - `blank`: it has never been part of a group.
 */
export type CopyState = "current" | "busy" | "stale" | "broken" | "blank";

/** What a member that names a storage adds to its report. */
export interface StorageReport {
  /** The states that it stores. */
  readonly names: readonly string[];
  /** It has found updates in the storage that its copy lacks. */
  readonly wanted: boolean;
  /** The position up to which it knows its copy to be stored. */
  readonly saved: number;
}

export interface CopyReport {
  readonly scope: string;
  readonly state: CopyState;
  /** The states that it has. */
  readonly names: readonly string[];
  /** Those that it wants from another member even if it is current. */
  readonly wants: readonly string[];
  /** Those that have a `merge` function. */
  readonly merges: readonly string[];
  /** Members that have failed to provide. */
  readonly avoid: readonly string[];
  /** The name or id of the member to ask first, or none. */
  readonly prefer: string;
  /** Present for a block. */
  readonly block: ({ readonly digest: number } & Pick<Block, "hasRemnant" | "clock" | "byEntries">) | undefined;
  readonly ancestry: Ancestry;
  readonly storage?: StorageReport;
}

/** A report as it travels, with a hash of 64 bits. Members whose copies agree have the same. */
export interface EncodedReport {
  readonly report: CopyReport;
  readonly bytes: Uint8Array;
  readonly hash: Hash;
}

export type Hash = readonly [high: number, low: number];

const STATES: readonly CopyState[] = ["current", "busy", "stale", "broken", "blank"];
const KINDS: readonly SegmentKind[] = ["own", "absorbed", "stray"];

const count = z.int().min(0);
const key = z.string().max(128);
const texts = z.array(z.string());
const indexIn = (list: readonly unknown[]) => count.max(list.length - 1);
const counts = z.array(z.tuple([key, count])).max(MOST_SENDERS);
// Tuples, since there may be thousands of reports. Each ends in a rest, for what later releases add.
const segment = z.tuple(
  [key, indexIn(KINDS), count, count, counts, z.boolean(), counts],
  z.unknown(),
);
const stamp = z.tuple([key, count, key, key, count, z.array(key).max(64)], z.unknown());
const births = z.array(z.tuple([z.string(), count]));
const ancestry = z.tuple(
  [count, z.array(segment).max(MOST_SEGMENTS), key, key, count, stamp.nullable(), births],
  z.unknown(),
);
const block = z.tuple([z.number(), z.boolean(), count.optional(), z.boolean().optional()], z.unknown());
const storage = z.tuple([texts, z.boolean(), count], z.unknown());
const report = z.tuple(
  [z.string(), indexIn(STATES), texts, texts, texts, texts, z.string(), block.nullable(), ancestry],
  z.unknown(),
);

export function encodeReport(report: CopyReport): EncodedReport {
  const { scope, state, names, wants, merges, avoid, prefer, block, ancestry, storage } = report;
  const bytes = msgpack.encode([
    ...[scope, STATES.indexOf(state), names, wants, merges, avoid, prefer],
    block
      ? [block.digest, block.hasRemnant, ...block.clock || block.byEntries ? [block.clock, block.byEntries] : []]
      : null,
    packAncestry(ancestry),
    ...storage ? [[storage.names, storage.wanted, storage.saved]] : [],
  ]);
  return { report, bytes, hash: hashOf(bytes) };
}

/** As it travels, and as it is stored. */
export function packAncestry(ancestry: Ancestry): unknown {
  const { position, origin, lineage, lineageStart, stamp, births } = ancestry;
  const segments = ancestry.segments.map(({ key, kind, start, totals, senders, primary, totalSenders }) => {
    return [key, KINDS.indexOf(kind), start, totals, senders, primary, totalSenders];
  });
  const stamped = stamp ? [stamp.key, stamp.totals, stamp.epoch, stamp.decidedBy, stamp.voters, stamp.histories] : null;
  return [position, segments, origin, lineage, lineageStart, stamped, births];
}

/** Throws for one that is malformed. */
export function unpackAncestry(packed: unknown): Ancestry {
  return ancestryOf(ancestry.parse(packed));
}

/** Gives nothing for a report that is malformed. */
export function decodeReport(bytes: Uint8Array): CopyReport | undefined {
  let fields: z.infer<typeof report>;
  try {
    fields = report.parse(msgpack.decode(bytes));
  } catch {
    return undefined;
  }
  const [scope, state, names, wants, merges, avoid, prefer, block, ancestry, extra] = fields;
  const stores = extra === undefined ? undefined : storage.safeParse(extra).data;
  return {
    ...{ scope, state: STATES[state], names, wants, merges, avoid, prefer },
    block: block
      ? { digest: block[0], hasRemnant: block[1], ...block.length > 2 && { clock: block[2], byEntries: block[3] } }
      : undefined,
    ancestry: ancestryOf(ancestry),
    ...stores && { storage: { names: stores[0], wanted: stores[1], saved: stores[2] } },
  };
}

function ancestryOf(
  [position, segments, origin, lineage, lineageStart, stamp, births]: z.infer<typeof ancestry>,
): Ancestry {
  return {
    ...{ position, origin, lineage, lineageStart, births },
    segments: segments.map(([key, kind, start, totals, senders, primary, totalSenders]) => {
      return { key, kind: KINDS[kind], start, totals, senders, primary, totalSenders };
    }),
    stamp: stamp
      ? {
        key: stamp[0],
        totals: stamp[1],
        epoch: stamp[2],
        decidedBy: stamp[3],
        voters: stamp[4],
        histories: stamp[5],
      }
      : undefined,
  };
}

/** Two multiplicative hashes, mixed at the end so that a sum of many keeps their differences. Members do not lie. */
export function hashOf(bytes: ArrayLike<number>): Hash {
  let [high, low] = [0x811c9dc5, 0x2545f491];
  for (let i = 0; i < bytes.length; i++) {
    high = Math.imul(high ^ bytes[i], 0x01000193);
    low = Math.imul((low << 13 | low >>> 19) ^ bytes[i], 0x9e3779b1);
  }
  return [mix(high ^ low >>> 7), mix(low)];
}

function mix(value: number): number {
  value = Math.imul(value ^ value >>> 16, 0x85ebca6b);
  value = Math.imul(value ^ value >>> 13, 0xc2b2ae35);
  return (value ^ value >>> 16) >>> 0;
}

/** Keeps each copy's last encoding, since most copies do not change from one cut to the next. */
export class ReportCache {
  readonly #last = new WeakMap<object, EncodedReport>();

  encode(copy: object, report: CopyReport): EncodedReport {
    const last = this.#last.get(copy);
    const encoded = last && areSame(last.report, report) ? last : encodeReport(report);
    this.#last.set(copy, encoded);
    return encoded;
  }
}

function areSame(a: CopyReport, b: CopyReport): boolean {
  const sameList = (list: "names" | "wants" | "merges" | "avoid"): boolean =>
    a[list].length === b[list].length && a[list].every((item, index) => item === b[list][index]);
  return JSON.stringify(a.storage) === JSON.stringify(b.storage) && a.ancestry === b.ancestry && a.state === b.state &&
    a.prefer === b.prefer &&
    a.block?.digest === b.block?.digest && a.block?.hasRemnant === b.block?.hasRemnant &&
    a.block?.clock === b.block?.clock &&
    (["names", "wants", "merges", "avoid"] as const).every(sameList);
}
