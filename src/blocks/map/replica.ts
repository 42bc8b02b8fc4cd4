/**
 * The replicated half of a map. It replicates bytes: a value is kept as its writer encoded it, and no verdict depends
 * on this member's schema. So members with different schemas hold equal copies, a transform takes effect once however
 * often the entry is handed on, and a reader that alters a value alters no replica.
 */
import type { Member, View } from "../../api/member.ts";
import type {
  Block,
  BlockState,
  BlockSummary,
  ChangeTracker,
  CopyStatus,
  Dropped,
  Load,
  Parting,
  Slices,
} from "../../features/state/block_state.ts";
import { mapState, mergeRows, type Row } from "../../compat/blocks.ts";
import { SuspendedDeadlines } from "../../compat/suspended_deadlines.ts";
import { hashText } from "../common/hash.ts";
import type { OperationOrigin, Rules } from "../common/machine.ts";
import { UNATTACHED } from "../common/slices.ts";
import { ChangeAnnouncer, type MapListener } from "./announcer.ts";
import { Applying } from "./applying.ts";
import { type ChangeObserver, Contents, type Marks, NO_MARKS } from "./contents.ts";
import { bytesOf, isOverdue, makeEntry, type MapEntry, sameBytes, type UNREAD, UNSTAMPED, whole } from "./entry.ts";
import { type Part, slicesOf } from "./format.ts";
import { Loading } from "./loading.ts";
import { FIRST_STAMP, MapClock } from "./map_clock.ts";
import { isOffered } from "./merging.ts";
import { MapChanges, restoreMap } from "./stored.ts";
import { deletion, remainsOf, type Tombstone } from "./tombstones.ts";
import type { ValueFormat } from "./value_format.ts";
import {
  envelope,
  isUpkeep,
  loneWriteOf,
  type Operation,
  unpackWrites,
  type Write,
  type WriteBatch,
  type WriteOutcome,
} from "./writes.ts";

/** One outcome for each write of a batch. A batch that arrives beside an older member has no effect at all. */
export type MessageOutcome = WriteOutcome | WriteOutcome[] | "older-member";

/** What the writer has made of the values of its batch. */
export type KnownValues<V> = readonly (V | typeof UNREAD)[];

/** What a replica needs of the map that it belongs to. */
export interface MapHost<V> extends MapListener<V> {
  readonly byEntries?: boolean;
  /** This member's monotonic clock. */
  localMs(): number;
  /** The copy has taken a message, a view or a load. */
  settled?(cause: "write" | "sweep" | "view" | "load"): void;
}

/** Shared by all maps that have not been written, and never changed. */
const EMPTY = new Contents<unknown>();

export class MapReplica<V>
  implements Rules<Operation, MessageOutcome, Row[], KnownValues<V>>, BlockState<Row[]>, Block {
  readonly kind = "map";
  readonly name: string;
  readonly envelope: typeof envelope = envelope;
  readonly isUpkeep: typeof isUpkeep = isUpkeep;
  readonly schema: typeof mapState = mapState;
  readonly merge: typeof mergeRows = mergeRows;
  readonly state: BlockState<Row[]> = this;
  readonly block: Block = this;
  readonly byEntries: boolean;
  readonly time: MapClock;
  suspended: SuspendedDeadlines | undefined;
  readonly #host: MapHost<V>;
  readonly #format: ValueFormat<V>;
  readonly #announcer: ChangeAnnouncer<V>;
  #contents = EMPTY as Contents<V>;
  #status = UNATTACHED;
  #observer: ChangeObserver | undefined;

  constructor(name: string, format: ValueFormat<V>, host: MapHost<V>) {
    this.name = name;
    this.byEntries = host.byEntries ?? false;
    this.time = new MapClock(host.localMs);
    this.#host = host;
    this.#format = format;
    this.#announcer = new ChangeAnnouncer(format, host);
  }

  get entries(): Pick<Contents<V>["entries"], "values"> {
    return this.#writable().entries;
  }

  get size(): number {
    const contents = this.#contents;
    return contents.readableCount - (contents.firstToExpire ? contents.overdueCount(this.time.now()) : 0);
  }

  /** With those that this member does not show. */
  get storedCount(): number {
    return this.#contents.entries.size;
  }

  get hasRemnant(): boolean {
    return this.#contents.owners.length > 0;
  }

  get clock(): number {
    return this.#contents.clock;
  }

  get legacy(): boolean {
    return this.#status.legacy;
  }

  get firstDeadline(): number | undefined {
    return this.#contents.firstToExpire?.deadline;
  }

  /** The key's entry, unless its time is up. */
  entryOf(key: string): MapEntry<V> | undefined {
    const entry = this.#contents.entries.get(key);
    return entry && this.isOverdue(entry) ? undefined : entry;
  }

  isOverdue(entry: MapEntry<V>): boolean {
    return entry.deadline !== undefined && isOverdue(entry, this.time.now());
  }

  apply(operation: Operation, origin: OperationOrigin, _serial?: number, known?: KnownValues<V>): MessageOutcome {
    const { legacy, quorate } = this.#status;
    const batch = operation.kind === "delete" ? operation.batch : undefined;
    if (!batch) {
      const write = loneWriteOf(operation);
      const outcome = this.#applying(origin.from, 0, this.#contents.time, 0).apply(write);
      if (outcome === true) this.suspended?.drop(write.key);
      return outcome;
    }
    const writes = unpackWrites(batch);
    const updates = writes.reduce((count, { kind }) => kind === "read" ? count : count + 1, 0);
    if (legacy && updates > 0) return "older-member";
    // Reads must not make a copy rank higher in a merge, except where a quorum has to stand by what they saw.
    const isUpdate = updates > 0 || (quorate && !legacy);
    this.#status.extraUpdates += isUpdate ? Math.max(updates - 1, 0) : quorate ? 0 : -1;
    if (isUpdate) return this.#applyBatch(batch, writes, origin, known);
    return known ? writes.map(({ key }) => this.entryOf(key) ?? false) : [];
  }

  view(view: View): void {
    this.#prepare(this.#status.legacy ? 0 : Infinity);
    const contents = this.#contents;
    const gone = new Set<string | undefined>(contents.owners.filter((owner) => !view.has(owner)));
    const orphans = gone.size > 0 ? contents.entries.toArray().filter(({ owner }) => gone.has(owner)) : [];
    for (const entry of orphans) contents.bury(remainsOf(entry, "owner-left"));
    for (const entry of orphans) this.#announcer.changed(entry, undefined, "owner-left");
    this.#host.settled?.("view");
  }

  set observer(observer: ChangeObserver | undefined) {
    this.#observer = this.#writable().observer = observer;
  }

  /** What the copy has on these keys now, or with none on all. */
  partOf(keys?: Iterable<string>): Part & { readonly marks: Marks } {
    if (!keys) return this.#capture();
    const contents = this.#contents;
    const [entries, tombstones]: [MapEntry<V>[], Tombstone[]] = [[], []];
    for (const key of keys) {
      const entry = contents.entries.get(key);
      if (entry) entries.push(entry);
      // Position 0 removes the entry, and leaves no tombstone.
      else tombstones.push(contents.tombstoneOf(key) ?? deletion(key, 0));
    }
    return { marks: contents.marks, now: this.time.now(), entries, tombstones };
  }

  trackChanges(): ChangeTracker {
    return new MapChanges(this);
  }

  restore(slices: readonly Uint8Array[], elapsedMs: number): Slices {
    return restoreMap(this, slices, elapsedMs);
  }

  besideOlder(): void {
    this.#prepare(0);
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
    const time = this.time.copy();
    // The time is read as the first slice leaves, which may be much later. Contributions must be the same for all.
    return slicesOf({
      ...this.#capture(),
      get now() {
        return time.now();
      },
    });
  }

  contribution(parting: Parting): Slices {
    return slicesOf(this.#capture(), (item) => isOffered(parting, item));
  }

  async load(load: Load): Promise<Dropped | undefined> {
    const loading = new Loading(this, this.#format, this.#contents, this.time, load);
    const { next, marks, readings, dropped } = await loading.run();
    load.commit();
    this.#replace(next);
    if (marks.clock !== 0) this.#writable().marks = marks;
    this.time.follow(marks.clock, marks.time);
    for (const { clock, time, atMs } of readings) if (clock === marks.clock) this.time.follow(clock, time, atMs);
    this.#host.settled?.("load");
    while (this.#announcer.step()) await load.pause();
    return dropped;
  }

  get(): Row[] {
    return Array.from(this.#contents.entries.values(), (entry) => [entry.key, bytesOf(entry), entry.owner]);
  }

  set(rows: Row[]): void {
    const next = new Contents<V>();
    for (const [key, bytes, owner] of rows) {
      const [known, stored] = [this.#contents.entries.get(key), whole(bytes)];
      const value = known && sameBytes(known, stored) ? known.value : this.#format.read(stored);
      next.put(makeEntry({ key, owner, position: 0, ...stored, ...UNSTAMPED }, value));
    }
    this.#replace(next);
    this.time.follow(0, 0);
    this.#announcer.finish();
  }

  #applyBatch(
    batch: WriteBatch,
    writes: Write[],
    { from, id }: OperationOrigin,
    known?: KnownValues<V>,
  ): WriteOutcome[] {
    const [clock, sentAt, maxEntries] = batch;
    const contents = this.#writable();
    if (contents.clock === 0) [contents.clock, contents.time] = [hashText(id) >>> 0 || 1, FIRST_STAMP];
    // A sender with another clock has only just learned of this one, so the copy's time is not far behind.
    const stamp = clock === contents.clock && sentAt > 0 ? sentAt : contents.time;
    this.time.follow(contents.clock, contents.time = Math.max(contents.time, stamp));
    // A message's id is its sender's, a dash, and a number that rises for as long as that member lives.
    const applying = this.#applying(from, Number(id.slice(from.id.length + 1)), stamp, maxEntries);
    const outcomes = writes.map((write, index) => applying.apply(write, known?.[index]));
    if (this.suspended) { for (const { kind, key } of writes) if (kind === "resume") this.suspended.drop(key); }
    this.#host.settled?.(writes.some(({ kind }) => kind === "sweep") ? "sweep" : "write");
    return outcomes;
  }

  #applying(from: Member, number: number, stamp: number, maxEntries: number): Applying<V> {
    const { legacy } = this.#status;
    const position = legacy ? 0 : this.#status.position;
    this.#prepare(position);
    const occasion = { from, number, position, stamp: legacy ? 0 : stamp, maxEntries, legacy };
    return new Applying(this.#writable(), this.#format, this.#announcer, occasion);
  }

  /** Entries never change, so copying the references fixes the moment. */
  #capture(): Part & { readonly marks: Marks } {
    const contents = this.#contents;
    return {
      marks: contents.marks,
      now: this.time.now(),
      entries: contents.entries.toArray(),
      tombstones: contents.tombstones(),
    };
  }

  #replace(next: Contents<V>): void {
    this.#announcer.finish();
    if (next !== this.#contents) this.#announcer.replaced(this.#contents, next);
    this.#contents = next;
    this.#observeAnew();
  }

  #observeAnew(): void {
    if (this.#observer) (this.#writable().observer = this.#observer).replaced();
  }

  /**
   * To be called before the copy changes. If it has a position ahead of `position`, it forgets them all. A copy that is taken to
   * another cluster counts from the start again, and those who join an older member get no positions, while all holders
   * of a copy must come to the same at a merge. Beside an older member the clock and the deadlines go too.
   */
  #prepare(position: number): void {
    this.#announcer.finish();
    const { latest, clock, time, used, entries } = this.#contents;
    const { legacy } = this.#status;
    if (latest <= position && !(legacy && clock !== 0)) return;
    const next = this.#contents = new Contents<V>();
    if (legacy) this.#suspendDeadlines(entries.values());
    else next.marks = { ...NO_MARKS, clock, time, used };
    const reset = legacy ? UNSTAMPED : { born: 0 };
    for (const entry of entries.values()) {
      next.put(makeEntry({ ...entry, position: 0, ...reset }, entry.value, entry.hash));
    }
    this.#observeAnew();
  }

  #suspendDeadlines(entries: Iterable<MapEntry<V>>): void {
    for (const { key, hash, deadline } of entries) {
      if (deadline) {
        (this.suspended ??= new SuspendedDeadlines()).add({ key, hash, atMs: this.time.toLocalMs(deadline) });
      }
    }
    this.time.follow(0, 0);
  }

  #writable(): Contents<V> {
    return this.#contents === EMPTY ? this.#contents = new Contents() : this.#contents;
  }
}
