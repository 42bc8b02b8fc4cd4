import { deepEqual } from "fast-equals";
import { z } from "zod";
import type { Member, View } from "../channel/api/member.ts";
import type { Schema } from "../channel/api/schema.ts";
import type { ValueState } from "../channel/api/state.ts";
import { msgpack } from "../wire/msgpack.ts";
import type { Rules } from "./machine.ts";

/** One key's change in this member's copy of a map. */
export type MapChange<V> =
  & {
    readonly key: string;
    /** What the key held before. */
    readonly previous: V | undefined;
    /** A write, the departure of the entry's owner, or the group's copy taking this one's place at a join or a merge. */
    readonly cause: "write" | "owner-left" | "sync";
  }
  & ({ readonly kind: "set"; readonly value: V } | { readonly kind: "delete"; readonly value?: undefined });

export type Write =
  | { kind: "set" | "setIfAbsent"; key: string; value: Uint8Array; owned: boolean }
  | { kind: "compareAndSet"; key: string; value: Uint8Array; owned: boolean; expected: unknown }
  | { kind: "delete"; key: string }
  | { kind: "clear" };

export type Row = [key: string, bytes: Uint8Array, owner: string | undefined];

/** A copy travels as one value, and these keep it within what the codec takes. All members must agree on them. */
export const CAPACITY = { entries: 900_000, bytes: 192 * 1024 * 1024 } as const;

/**
 * The replicated half of a map. A value is kept as its writer encoded it, beside what the schema makes of that: so a
 * transform takes effect once however often the entry is handed on, and a reader that alters a value alters no replica.
 */
export class Table<V> implements Rules<Write, boolean | "full", Row[]> {
  readonly values: Map<string, V> = new Map();
  readonly operation: z.ZodType<Write, Write>;
  readonly state: ValueState<Row[]>;
  #rows = new Map<string, Row>();
  #heldBytes = 0;
  readonly #schema: Schema<unknown, V>;
  readonly #announce: (changes: MapChange<V>[]) => void;

  constructor(schema: Schema<unknown, V>, announce: (changes: MapChange<V>[]) => void) {
    this.#schema = schema;
    this.#announce = announce;
    const key = z.string();
    const bytes = z.custom<Uint8Array>((value) => value instanceof Uint8Array).superRefine((encoded, context) => {
      for (const { path, message } of faultsOf(schema, encoded)) {
        context.addIssue({ code: "custom", path: [...path], message });
      }
    });
    const entry = { key, value: bytes, owned: z.boolean() };
    this.operation = z.discriminatedUnion("kind", [
      z.object({ kind: z.enum(["set", "setIfAbsent"]), ...entry }),
      z.object({ kind: z.literal("compareAndSet"), ...entry, expected: z.unknown() }),
      z.object({ kind: z.literal("delete"), key }),
      z.object({ kind: z.literal("clear") }),
    ]);
    this.state = {
      schema: z.array(z.tuple([key, bytes, z.union([z.string(), z.undefined()])])) as z.ZodType<Row[], Row[]>,
      get: () => [...this.#rows.values()],
      set: (rows) => this.#replace(rows),
      // Each side has dropped what the members of the others own, and those members are now back.
      merge: ([winner, ...losers]) => {
        const keys = new Set(winner.map(([key]) => key));
        return winner.concat(losers.flat().filter(([key, , owner]) => owner && !keys.has(key) && keys.add(key)));
      },
    };
  }

  ownerOf(key: string): string | undefined {
    return this.#rows.get(key)?.[2];
  }

  /** True if the write took effect. */
  apply(write: Write, from: Member): boolean | "full" {
    if (write.kind === "clear") return this.#remove([...this.#rows.keys()], "write");
    const { key } = write;
    const row = this.#rows.get(key);
    if (write.kind === "delete") return row !== undefined && this.#remove([key], "write");
    if (write.kind === "setIfAbsent" && row) return false;
    if (write.kind === "compareAndSet" && !deepEqual(write.expected, row && this.#read(row[1]))) return false;
    const growthBytes = sizeOf([key, write.value]) - (row ? sizeOf(row) : 0);
    if (!row && this.#rows.size >= CAPACITY.entries) return "full";
    if (growthBytes > 0 && this.#heldBytes + growthBytes > CAPACITY.bytes) return "full";
    this.#heldBytes += growthBytes;
    const [value, previous] = [this.#read(write.value), this.values.get(key)];
    this.#rows.set(key, [key, write.value, write.owned ? from.id : undefined]);
    this.values.set(key, value);
    this.#announce([{ kind: "set", key, value, previous, cause: "write" }]);
    return true;
  }

  view(view: View): void {
    const orphans: string[] = [];
    for (const [key, , owner] of this.#rows.values()) if (owner && !view.has(owner)) orphans.push(key);
    this.#remove(orphans, "owner-left");
  }

  #remove(keys: readonly string[], cause: MapChange<V>["cause"]): true {
    this.#announce(keys.map((key) => {
      const previous = this.values.get(key);
      this.#heldBytes -= sizeOf(this.#rows.get(key)!);
      this.#rows.delete(key);
      this.values.delete(key);
      return { kind: "delete", key, previous, cause };
    }));
    return true;
  }

  /** Also takes over the order of the rows, so that all members iterate alike. */
  #replace(rows: readonly Row[]): void {
    const [rowsBefore, before] = [this.#rows, new Map(this.values)];
    const changes: MapChange<V>[] = [];
    this.#rows = new Map();
    this.#heldBytes = rows.reduce((sum, row) => sum + sizeOf(row), 0);
    this.values.clear();
    for (const [key, bytes, owner] of rows) {
      const same = deepEqual(rowsBefore.get(key)?.[1], bytes);
      const value = same ? before.get(key) as V : this.#read(bytes);
      this.#rows.set(key, [key, bytes, owner]);
      this.values.set(key, value);
      if (!same) changes.push({ kind: "set", key, value, previous: before.get(key), cause: "sync" });
    }
    for (const [key, previous] of before) {
      if (!this.#rows.has(key)) changes.push({ kind: "delete", key, previous, cause: "sync" });
    }
    this.#announce(changes);
  }

  /** The bytes have passed the schema before. What is decoded shares no memory with them. */
  #read(bytes: Uint8Array): V {
    return (this.#schema.safeParse(msgpack.decode(bytes)) as { data: V }).data;
  }
}

/** A UTF-16 unit of the key takes up to three bytes when it is encoded. */
function sizeOf([key, bytes]: readonly [string, Uint8Array, unknown?]): number {
  return 3 * key.length + bytes.length;
}

function faultsOf(schema: Schema, bytes: Uint8Array): readonly { path: readonly PropertyKey[]; message: string }[] {
  const result = schema.safeParse(msgpack.decode(bytes));
  return result.success ? [] : result.error.issues;
}
