/**
 * The replicated half of a map. It replicates bytes: a value is kept as its writer encoded it, and no verdict depends
 * on this member's schema. So members with different schemas hold equal copies, a transform takes effect once however
 * often the entry is handed on, and a reader that alters a value alters no replica.
 */
import { deepEqual } from "fast-equals";
import { z } from "zod";
import type { Member, View } from "../../api/member.ts";
import type {
  Block,
  BlockState,
  BlockSummary,
  CopyStatus,
  Dropped,
  Load,
  Parting,
  Slices,
} from "../../features/state/block_state.ts";
import { mapState, matchesOutput, mergeRows, type Row } from "../../compat/blocks.ts";
import { msgpack } from "../../codec/msgpack.ts";
import { envelopeOf, type OperationOrigin, type Rules } from "../common/machine.ts";
import { ChangeAnnouncer, type MapChange, type MapListener } from "./announcer.ts";
import { Contents } from "./contents.ts";
import { bytesOf, makeEntry, type MapEntry, REFUSED, sameBytes, type Stored, whole } from "./entry.ts";
import { type Part, slicesOf } from "./format.ts";
import { Loading } from "./loading.ts";
import { isOffered } from "./merging.ts";
import type { Expectation, ValueFormat } from "./value_format.ts";
import { UNATTACHED } from "../common/slices.ts";

type Store = { key: string; value: Uint8Array; owned: boolean };

export type Write =
  | { kind: "set" | "setIfAbsent" } & Store
  | { kind: "compareAndSet" } & Store & Expectation
  | { kind: "delete"; key: string }
  | { kind: "clear" };

/** Whether a write took effect. A `compareAndSet` that met another entry than it expected gives that entry. */
export type WriteOutcome = boolean | "full" | Stored;

const key = z.string();
const bytes = z.custom<Uint8Array>((value) => value instanceof Uint8Array);
const store = { key, value: bytes, owned: z.boolean() };
const expectation = { expected: z.unknown(), form: bytes.optional(), formOnly: z.boolean().optional() };
const envelope = envelopeOf<Write>(z.discriminatedUnion("kind", [
  z.object({ kind: z.enum(["set", "setIfAbsent"]), ...store }),
  z.object({ kind: z.literal("compareAndSet"), ...store, ...expectation }),
  z.object({ kind: z.literal("delete"), key }),
  z.object({ kind: z.literal("clear") }),
]));

/** Shared by all maps that have not been written, and never changed. */
const EMPTY = new Contents<never>();

export class MapReplica<V> implements Rules<Write, WriteOutcome, Row[]>, BlockState<Row[]>, Block {
  readonly kind = "map";
  readonly name: string;
  readonly envelope: typeof envelope = envelope;
  readonly schema: typeof mapState = mapState;
  readonly merge: typeof mergeRows = mergeRows;
  readonly state: BlockState<Row[]> = this;
  readonly block: Block = this;
  readonly #format: ValueFormat<V>;
  readonly #announcer: ChangeAnnouncer<V>;
  #contents: Contents<V> = EMPTY;
  #status = UNATTACHED;

  constructor(name: string, format: ValueFormat<V>, listener: MapListener<V>) {
    this.name = name;
    this.#format = format;
    this.#announcer = new ChangeAnnouncer(format, listener);
  }

  get entries(): Pick<Contents<V>["entries"], "values"> {
    return this.#writable().entries;
  }

  get size(): number {
    return this.#contents.readableCount;
  }

  get hasRemnant(): boolean {
    return this.#contents.owners.length > 0;
  }

  entryOf(key: string): MapEntry<V> | undefined {
    return this.#contents.entries.get(key);
  }

  apply(write: Write, { from }: OperationOrigin): WriteOutcome {
    const position = this.#status.legacy ? 0 : this.#status.position;
    this.#prepare(position);
    const contents = this.#writable();
    if (write.kind === "clear") {
      this.#remove(contents.entries.toArray(), "write", position);
      contents.noteClear(position);
      return true;
    }
    if (write.kind !== "delete") return this.#store(write, from, position);
    // Also for an absent key, which may be that of an entry whose owner is cut off.
    const old = contents.bury({ key: write.key, position, owner: undefined });
    this.#announcer.changed(old, undefined, "write");
    return old !== undefined;
  }

  view(view: View): void {
    this.#prepare(this.#status.legacy ? 0 : Infinity);
    const { owners, entries } = this.#contents;
    const gone = new Set<string | undefined>(owners.filter((owner) => !view.has(owner)));
    if (gone.size > 0) this.#remove(entries.toArray().filter(({ owner }) => gone.has(owner)), "owner-left");
  }

  attach(status: CopyStatus): void {
    this.#status = status;
  }

  summary(): BlockSummary {
    return { entries: this.#contents.entries.size, bytes: this.#contents.heldBytes };
  }

  digest(): number {
    return this.#contents.digest;
  }

  snapshot(): Slices {
    return slicesOf(this.#capture());
  }

  contribution(parting: Parting): Slices {
    return slicesOf(this.#capture(), (item) => isOffered(parting, item));
  }

  async load(load: Load): Promise<Dropped | undefined> {
    const { next, dropped } = await new Loading(this, this.#format, this.#contents, load).run();
    load.commit();
    this.#replace(next);
    while (this.#announcer.step()) await load.pause();
    return dropped;
  }

  get(): Row[] {
    return Array.from(this.#contents.entries.values(), (entry) => [entry.key, bytesOf(entry), entry.owner]);
  }

  set(rows: Row[]): void {
    const next = new Contents<V>();
    for (const [key, bytes, owner] of rows) {
      const [known, stored] = [this.entryOf(key), whole(bytes)];
      const value = known && sameBytes(known, stored) ? known.value : this.#format.read(stored);
      next.put(makeEntry({ key, owner, ...stored }, 0, value));
    }
    this.#replace(next);
    this.#announcer.finish();
  }

  #store(write: Extract<Write, Store>, from: Member, position: number): WriteOutcome {
    const { key, value: buffer } = write;
    const old = this.entryOf(key);
    if (write.kind === "setIfAbsent" && old) return false;
    if (write.kind === "compareAndSet" && !this.#matches(write, old)) return old ?? false;
    const stored = { key, buffer, start: 0, end: buffer.length, owner: write.owned ? from.id : undefined };
    if (!this.#contents.admits(key, stored, old)) return "full";
    let entry: MapEntry<V>;
    try {
      entry = makeEntry(stored, position, this.#format.read(stored));
    } catch (cause) {
      this.#announcer.unreadable(key, cause, from);
      return false;
    }
    this.#contents.put(entry);
    this.#announcer.changed(old, entry, "write");
    if (entry.value === REFUSED) this.#announcer.refused(entry, from);
    return true;
  }

  #matches({ expected, form, formOnly }: Expectation, entry: MapEntry<V> | undefined): boolean {
    if (!entry) return expected === undefined;
    if (this.#status.legacy) return matchesOutput(expected, this.#format.read(entry));
    return (form !== undefined && sameBytes(whole(form), entry)) ||
      (!formOnly && deepEqual(expected, msgpack.decode(bytesOf(entry))));
  }

  /** Without a position they go with their owners, which is no write. */
  #remove(entries: readonly MapEntry<V>[], cause: MapChange<V>["cause"], position?: number): void {
    for (const { key, owner, position: written } of entries) {
      this.#contents.bury({ key, position: position ?? written, owner: position === undefined ? owner : undefined });
    }
    for (const entry of entries) this.#announcer.changed(entry, undefined, cause);
  }

  /** Entries never change, so copying the references fixes the moment. */
  #capture(): Required<Part> {
    const contents = this.#contents;
    return { marks: contents.marks, entries: contents.entries.toArray(), tombstones: contents.tombstones() };
  }

  #replace(next: Contents<V>): void {
    this.#announcer.finish();
    if (next !== this.#contents) this.#announcer.replaced(this.#contents, next);
    this.#contents = next;
  }

  /**
   * To be called before the copy changes. If it has a position ahead of `position`, it forgets them all. A copy that is taken to
   * another cluster counts from the start again, and those who join an older member get no positions, while all holders
   * of a copy must come to the same at a merge.
   */
  #prepare(position: number): void {
    this.#announcer.finish();
    if (this.#contents.latest <= position) return;
    const next = new Contents<V>();
    for (const entry of this.#contents.entries.values()) next.put({ ...entry, position: 0 });
    this.#contents = next;
  }

  #writable(): Contents<V> {
    return this.#contents === EMPTY ? this.#contents = new Contents() : this.#contents;
  }
}
