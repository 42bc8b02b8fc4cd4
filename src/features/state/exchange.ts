/**
 * Brings every member's reports of one cut to all, at a cost that follows how much they differ.
 *
 * Scopes fall into buckets by name. Each member multicasts a hash for each bucket, and in most cuts that is all, since
 * the hashes agree. Where they do not, the first member with each hash multicasts the reports behind it.
 *
 * All that is decided here follows from the multicasts and the cuts that have been delivered. Members that pass a later
 * cut together have had the same, so they agree on whether the exchange had ended by then.
 */
import { z } from "zod";
import { concatBytes } from "../../base/bytes.ts";
import { invariant } from "../../base/invariant.ts";
import { msgpack } from "../../codec/msgpack.ts";
import type { Ballot } from "../../wire/ballot.ts";
import { type CopyReport, decodeReport, type EncodedReport, hashOf } from "./report.ts";

const BUCKETS = 64;
/** It fits any member's `limits.messageBytes`, with the slack that parcels have. */
const PART_BYTES = 60 * 1024;
const MOST_REPORTS_BYTES = 256 * 1024 * 1024;

export type ExchangeMessage =
  /** For each bucket that has a scope: its number, and the two halves of its hash. */
  | { readonly type: "hashes"; readonly hashes: readonly (readonly [bucket: number, high: number, low: number])[] }
  /** A piece of a list of buckets with their reports. */
  | { readonly type: "reports"; readonly bytes: Uint8Array; readonly last: boolean }
  /** The report of a copy that was busy and has now reached the cut. It is empty if the scope has closed. */
  | { readonly type: "late"; readonly scope: string; readonly bytes: Uint8Array }
  /** What the storage holds, for the attempt of this key. It is empty if that is no news, or with a `fault`. */
  | {
    readonly type: "stored";
    readonly scope: string;
    readonly key: string;
    readonly bytes: Uint8Array;
    readonly wins: boolean;
    readonly fault?: { readonly code: "storage-failed" | "storage-invalid" | "closed"; readonly message: string };
  };

const bytes = z.instanceof(Uint8Array);
const bucket = z.int().min(0).max(BUCKETS - 1);
const cut = z.string().max(24);
const buckets = z.array(z.tuple([bucket, z.array(bytes)])).max(BUCKETS);

export const exchangeMessageSchema: z.ZodType<ExchangeMessage & { readonly cut: Ballot }> = z.discriminatedUnion(
  "type",
  [
    z.object({ type: z.literal("hashes"), cut, hashes: z.array(z.tuple([bucket, z.int(), z.int()])).max(BUCKETS) }),
    z.object({ type: z.literal("reports"), cut, bytes, last: z.boolean() }),
    z.object({ type: z.literal("late"), cut, scope: z.string(), bytes }),
    z.object({
      ...{ type: z.literal("stored"), cut, scope: z.string(), key: z.string(), bytes, wins: z.boolean() },
      fault: z.object({ code: z.enum(["storage-failed", "storage-invalid", "closed"]), message: z.string() })
        .optional(),
    }),
  ],
);

/** One bucket's reports, at the members that have this hash for it. */
interface Variant {
  readonly bucket: number;
  /** The encoded reports, once they have been multicast. */
  bytes: readonly Uint8Array[] | undefined;
  reports: ReadonlyMap<string, CopyReport> | undefined;
}

export class Exchange {
  /** Whether every member has what it needs. From then on nothing changes it. */
  complete = false;
  readonly #self: string;
  readonly #multicast: (message: ExchangeMessage) => void;
  /** In view order. */
  #members: readonly string[];
  readonly #variants = new Map<string, Variant>();
  /** By member, and then by bucket. */
  readonly #variantsOf = new Map<string, Map<number, Variant>>();
  readonly #parts = new Map<string, { readonly pieces: Uint8Array[]; totalBytes: number }>();
  /** By bucket. */
  readonly #own = new Map<number, EncodedReport[]>();
  readonly #sent = new Set<Variant>();
  #awaited: Set<Variant> | undefined;

  constructor(self: string, members: readonly string[], multicast: (message: ExchangeMessage) => void) {
    this.#self = self;
    this.#members = members;
    this.#multicast = multicast;
  }

  submit(reports: Iterable<EncodedReport>): void {
    for (const encoded of reports) {
      const bucket = bucketOf(encoded.report.scope);
      if (!this.#own.get(bucket)?.push(encoded)) this.#own.set(bucket, [encoded]);
    }
    const hashes = [...this.#own].map(([bucket, reports]) => {
      const sum = (half: 0 | 1): number => reports.reduce((sum, { hash }) => (sum + hash[half]) >>> 0, 0);
      return [bucket, sum(0), sum(1)] as const;
    });
    this.#multicast({ type: "hashes", hashes });
  }

  receive(from: string, message: Exclude<ExchangeMessage, { type: "late" | "stored" }>): void {
    if (this.complete || !this.#members.includes(from)) return;
    if (message.type === "reports") this.#receivePart(from, message.bytes, message.last);
    else if (!this.#variantsOf.has(from)) {
      this.#variantsOf.set(from, new Map(message.hashes.map((hash) => [hash[0], this.#variant(hash)])));
    }
    this.#review();
  }

  /** Goes on with only these members. */
  retain(members: readonly string[]): void {
    if (this.complete) return;
    this.#members = members;
    this.#awaited = undefined;
    this.#review();
  }

  /** Gives a lookup of each member's report on a scope that this member has reported on. */
  reportsOn(scope: string): (member: string) => CopyReport | undefined {
    invariant(this.complete, "no scope is planned before all reports are in");
    const bucket = bucketOf(scope);
    const own = this.#variantsOf.get(this.#self)!.get(bucket);
    return (member) => {
      const variant = this.#variantsOf.get(member)?.get(bucket);
      if (!variant) return undefined;
      variant.reports ??= byScope(
        variant === own
          ? this.#own.get(bucket)!.map(({ report }) => report)
          : (variant.bytes ?? []).flatMap((bytes) => decodeReport(bytes) ?? []),
      );
      return variant.reports.get(scope);
    };
  }

  #variant([bucket, high, low]: readonly number[]): Variant {
    const key = `${bucket} ${high} ${low}`;
    if (!this.#variants.has(key)) this.#variants.set(key, { bucket, bytes: undefined, reports: undefined });
    return this.#variants.get(key)!;
  }

  #receivePart(from: string, piece: Uint8Array, last: boolean): void {
    const parts = this.#parts.get(from) ?? { pieces: [], totalBytes: 0 };
    this.#parts.set(from, parts);
    if ((parts.totalBytes += piece.length + 64) <= MOST_REPORTS_BYTES) parts.pieces.push(piece);
    if (!last) return;
    this.#parts.delete(from);
    const variants = this.#variantsOf.get(from);
    let list: z.infer<typeof buckets>;
    try {
      list = buckets.parse(msgpack.decode(concatBytes(parts.pieces)));
    } catch {
      // A member whose reports are unreadable counts as one without states, so that nobody waits for it.
      list = [...variants?.keys() ?? []].map((bucket) => [bucket, []]);
    }
    for (const [bucket, reports] of list) {
      const variant = variants?.get(bucket);
      if (variant) variant.bytes ??= reports;
    }
  }

  #review(): void {
    if (!this.#awaited && !this.#members.every((id) => this.#variantsOf.has(id))) return;
    this.#awaited ??= this.#shareDifferences();
    this.complete = [...this.#awaited].every(({ bytes }) => bytes);
  }

  /** Returns the variants that have to be multicast, and multicasts those that fall to this member. */
  #shareDifferences(): Set<Variant> {
    const senders = new Map<Variant, string>();
    const counts = new Array<number>(BUCKETS).fill(0);
    for (const id of this.#members) {
      for (const variant of this.#variantsOf.get(id)!.values()) {
        if (senders.has(variant)) continue;
        senders.set(variant, id);
        counts[variant.bucket]++;
      }
    }
    const differing = [...senders.keys()].filter(({ bucket }) => counts[bucket] > 1);
    const due = differing.filter((variant) =>
      senders.get(variant) === this.#self && !variant.bytes && !this.#sent.has(variant)
    );
    if (due.length > 0) this.#send(due);
    return new Set(differing);
  }

  #send(variants: readonly Variant[]): void {
    for (const variant of variants) this.#sent.add(variant);
    const whole = msgpack.encode(
      variants.map(({ bucket }) => [bucket, this.#own.get(bucket)!.map(({ bytes }) => bytes)]),
    );
    for (let at = 0; at < whole.length; at += PART_BYTES) {
      const bytes = whole.subarray(at, at + PART_BYTES);
      this.#multicast({ type: "reports", bytes, last: at + PART_BYTES >= whole.length });
    }
  }
}

function bucketOf(scope: string): number {
  return hashOf(Array.from(scope, (character) => character.charCodeAt(0)))[0] % BUCKETS;
}

function byScope(reports: readonly CopyReport[]): Map<string, CopyReport> {
  return new Map(reports.map((report) => [report.scope, report]));
}
