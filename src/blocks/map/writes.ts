/** A map's writes, and how they travel: those of one turn in one _batch_, and beside an older member one by one. */
import { z } from "zod";
import { NO_KEY } from "../../compat/blocks.ts";
import { msgpack } from "../../codec/msgpack.ts";
import { envelopeOf, type NumberedSchema } from "../common/machine.ts";
import type { MapEntry } from "./entry.ts";
import { LAST_STAMP, PER_MS } from "./map_clock.ts";
import type { Expectation } from "./value_format.ts";

/**
 * Their places in the list are their numbers on the wire. A `sweep` removes what has expired or is too much, and a
 * `resume` puts back a deadline that an older member made the map forget.
 */
const KINDS = [
  "set",
  "setIfAbsent",
  "compareAndSet",
  "replace",
  "delete",
  "clear",
  "touch",
  "increment",
  "read",
  "sweep",
  "resume",
] as const;
const LONE_KINDS: readonly WriteKind[] = ["set", "setIfAbsent", "compareAndSet", "delete", "clear"];
const STORING_KINDS = 4;
const OWNED = 16;

export type WriteKind = typeof KINDS[number];

/** A hundred years. */
export const LONGEST_TTL_MS: number = 36_525 * 86_400_000;

export interface Write {
  readonly kind: WriteKind;
  readonly key: string;
  /** The bytes to store, the amount to add, or the hash of the entry to resume. */
  readonly value: Uint8Array | number | undefined;
  readonly owned: boolean;
  /** In the map's time. 0 is for good, and none leaves the deadline as it is. */
  readonly ttl: number | undefined;
  /** An encoded `Expectation`. */
  readonly condition: Uint8Array | undefined;
}

/**
 * Whether a write took effect, or why it could not. A `compareAndSet` that met another entry than it expected gives that
 * entry, a `read` the one that it found, and an `increment` the one that it made.
 */
export type WriteOutcome = boolean | "full" | "no-number" | "out-of-range" | MapEntry;

/** All that a verdict needs of the writer's options travels here, since those of other members may differ. */
export type WriteBatch = [clock: number, stamp: number, maxEntries: number, fields: unknown[]];

type Store = { key: string; value: Uint8Array; owned: boolean };

/** A message, in a form that older members can read. To them one with a batch is the deletion of an absent key. */
export type Operation =
  | { kind: "set" | "setIfAbsent" } & Store
  | { kind: "compareAndSet" } & Store & Expectation
  | { kind: "delete"; key: string; batch?: WriteBatch }
  | { kind: "clear" };

/** How many of a batch's fields each write takes. */
const FIELDS = 5;

const key = z.string();
const count = z.int().nonnegative();
const bytes = z.custom<Uint8Array>((value) => value instanceof Uint8Array);
const store = { key, value: bytes, owned: z.boolean() };
const expectation = z.object({ expected: z.unknown(), form: bytes.optional(), formOnly: z.boolean().optional() });
const batch = z.tuple([count, count.max(LAST_STAMP), count, z.custom<unknown[]>(areWrites, "expected writes")]);

export const envelope: NumberedSchema<Operation> = envelopeOf<Operation>(z.discriminatedUnion("kind", [
  z.object({ kind: z.enum(["set", "setIfAbsent"]), ...store }),
  z.object({ kind: z.literal("compareAndSet"), ...store, ...expectation.shape }),
  z.object({ kind: z.literal("delete"), key, batch: batch.optional() }),
  z.object({ kind: z.literal("clear") }),
]));

export function writeOf(
  kind: WriteKind,
  key = "",
  value?: Write["value"],
  ttl?: number,
  owned = false,
  condition?: Uint8Array,
): Write {
  return { kind, key, value, owned, ttl, condition };
}

/** The most that a write takes in a batch. */
export function encodedSizeOf({ key, value, condition }: Write): number {
  return 32 + 3 * key.length + (value instanceof Uint8Array ? value.length : 0) + (condition?.length ?? 0);
}

export function packBatch(clock: number, stamp: number, maxEntries: number, writes: readonly Write[]): Operation {
  const fields: unknown[] = [];
  for (const { kind, key, value, owned, ttl, condition } of writes) {
    fields.push(KINDS.indexOf(kind) + (owned ? OWNED : 0), key, value ?? null, ttl ?? null, condition ?? null);
  }
  const batch: WriteBatch = [clock, stamp, maxEntries, fields];
  return { kind: "delete", key: NO_KEY, batch };
}

export function unpackWrites([, , , fields]: WriteBatch): Write[] {
  const writes: Write[] = [];
  for (let at = 0; at < fields.length; at += FIELDS) {
    const code = fields[at] as number;
    writes.push(writeOf(
      KINDS[code % OWNED],
      fields[at + 1] as string,
      (fields[at + 2] ?? undefined) as Write["value"],
      (fields[at + 3] ?? undefined) as Write["ttl"],
      code >= OWNED,
      (fields[at + 4] ?? undefined) as Write["condition"],
    ));
  }
  return writes;
}

/** Whether a message has no write of a user's. */
export function isUpkeep(operation: Operation): boolean {
  const batch = operation.kind === "delete" ? operation.batch : undefined;
  return batch?.[3].every((code, at) => at % FIELDS > 0 || (code as number) >= KINDS.indexOf("read")) ?? false;
}

/** The write of a message without a batch. */
export function loneWriteOf(operation: Operation): Write {
  if (operation.kind === "clear") return writeOf("clear");
  if (operation.kind === "delete") return writeOf("delete", operation.key);
  const { kind, key, value, owned } = operation;
  if (kind !== "compareAndSet") return writeOf(kind, key, value, 0, owned);
  const { expected, form, formOnly } = operation;
  return writeOf(kind, key, value, 0, owned, msgpack.encode({ expected, form, formOnly }));
}

/** Whether older members can apply it. */
export function hasLoneForm({ kind, ttl }: Write): boolean {
  return !ttl && LONE_KINDS.includes(kind);
}

/** `read` gives what this member's schema makes of a value, which is what older members compare. */
export function loneFormOf(write: Write, read: (bytes: Uint8Array) => unknown): Operation {
  const { kind, key, owned } = write;
  const value = write.value as Uint8Array;
  if (kind === "clear") return { kind };
  if (kind === "delete") return { kind, key };
  if (kind === "set" || kind === "setIfAbsent") return { kind, key, value, owned };
  const { expected, form, formOnly } = expectationOf(write)!;
  return { kind: "compareAndSet", key, value, owned, expected: form ? read(form) : expected, form, formOnly };
}

/** Nothing if a peer has sent something else. */
export function expectationOf({ condition }: Write): Expectation | undefined {
  try {
    return expectation.parse(msgpack.decode(condition!));
  } catch {
    return undefined;
  }
}

/** Not a schema, which would cost more than the writes do. */
function areWrites(fields: unknown): boolean {
  if (!Array.isArray(fields) || fields.length % FIELDS !== 0) return false;
  for (let at = 0; at < fields.length; at += FIELDS) {
    const code = fields[at];
    const value = fields[at + 2];
    const ttl = fields[at + 3];
    const kind = typeof code === "number" ? KINDS[code % OWNED] : undefined;
    if (kind === undefined || typeof fields[at + 1] !== "string") return false;
    if (code % OWNED < STORING_KINDS && !(value instanceof Uint8Array)) return false;
    if (kind === "increment" && !Number.isFinite(value)) return false;
    if (ttl !== null && !(Number.isInteger(ttl) && ttl >= 0 && ttl <= LONGEST_TTL_MS * PER_MS)) return false;
  }
  return true;
}
