/** This member's copy of a lock table: how it travels, what it keeps of a losing copy, and whose lease has run out. */
import { z } from "zod";
import type { View } from "../../api/member.ts";
import { duration } from "../../base/checks.ts";
import { msgpack } from "../../codec/msgpack.ts";
import type { Block, BlockState, BlockSummary, Dropped, Load, Slices } from "../../features/state/block_state.ts";
import { envelopeOf, type NumberedSchema } from "../common/machine.ts";
import { malformed, readSlice, SLICE_BYTES } from "../common/slices.ts";
import { DRIFT, QuorumContinuity } from "./lease_wait.ts";
import {
  Action,
  type Expiry,
  type LockEntry,
  type LockSession,
  LockTable,
  type LockWrite,
  mayBeInUse,
  MOST_ENTRIES,
  type Outcome,
} from "./lock_table.ts";

/** The most characters in the name of a lock. */
export const LONGEST_LOCK_NAME = 1024;

/** What a copy needs of its member. */
export interface LockTableContext {
  now(): number;
  tell(member: string, id: number, outcome: Outcome): void;
  /** A load has changed the table. */
  loaded(): void;
  resign(): readonly Promise<void>[];
}

type SessionRow = [key: string, member: string, leaseMs: number, stamp: string, knownToken: number];
/** `session` counts the sessions of all slices so far. */
type EntryRow = [session: number, id: number, name: string, shared: boolean, token: number];
type Slice = [token: number, sessions: SessionRow[], entries: EntryRow[]];

const count = z.int().nonnegative();
const key = z.string().max(128);
const name = z.string().max(LONGEST_LOCK_NAME);
const step = z.tuple([count.max(Action.release), count, name]);

export const envelope: NumberedSchema<LockWrite> = envelopeOf<LockWrite>(
  z.tuple([duration, count, z.array(z.tuple([key, key, z.boolean()])), z.array(step)]),
);

const slice: z.ZodType<Slice> = z.tuple([
  count,
  z.array(z.tuple([key, key, duration, key, count])),
  z.array(z.tuple([count, count, name, z.boolean(), count])),
]);

const slices = z.array(z.instanceof(Uint8Array)) as z.ZodType<Uint8Array[], Uint8Array[]>;

/** A merge may take a table past its limit, though not this far. */
const MOST_ROWS = 8 * MOST_ENTRIES;
const ROW_BYTES = 24;

export class LockTableReplica implements BlockState<Uint8Array[]>, Block {
  readonly kind = "lock-manager";
  readonly name: string;
  readonly schema: typeof slices = slices;
  readonly block: Block = this;
  readonly hasRemnant = false;
  readonly storesTokens = true;
  table: LockTable;
  readonly #context: LockTableContext;
  readonly #continuity = new QuorumContinuity();
  /** When this copy applied each session's last write, which is after the lease that it renewed began. */
  readonly #heardAt = new WeakMap<LockSession, number>();
  /** Since when this copy has seen every renewal that a quorum confirmed. */
  #attentiveSince = 0;

  constructor(name: string, context: LockTableContext) {
    this.name = name;
    this.#context = context;
    this.table = new LockTable(context.tell);
  }

  apply(write: LockWrite, member: string, stamp: string): void {
    this.table.apply(write, member, stamp);
    const session = this.table.sessions.get(member);
    if (session) this.#heardAt.set(session, this.#context.now());
  }

  view(view: View): void {
    if (this.#continuity.breaksAt(view)) this.#attentiveSince = this.#context.now();
  }

  /** When, on this member's clock, a session's lease is sure to have ended, unless it writes again. */
  endOf(session: LockSession): number {
    return Math.max(this.#heardAt.get(session) ?? 0, this.#attentiveSince) + DRIFT * session.leaseMs;
  }

  /** What can be taken from the other members now: all after their leases, and before that what the absent never used. */
  expiries(view: View, self: string): Expiry[] {
    const now = this.#context.now();
    return [...this.table.sessions.values()].flatMap((session): Expiry[] => {
      if (session.key === self) return [];
      if (now >= this.endOf(session)) return [[session.key, session.stamp, true]];
      const hasUnused = !view.has(session.member) && ![...session.entries.values()].every(mayBeInUse);
      return hasUnused ? [[session.key, session.stamp, false]] : [];
    });
  }

  get(): Uint8Array[] {
    return [...this.snapshot()];
  }

  set(value: Uint8Array[]): void {
    const reader = new TableReader(this, this.#context);
    for (const bytes of value) reader.read(bytes);
    this.#replace(reader.finish());
    this.#context.loaded();
  }

  attach(): void {}

  resign(): readonly Promise<void>[] {
    return this.#context.resign();
  }

  summary(): BlockSummary {
    const { held, size } = this.table;
    return { held, waiting: size - held };
  }

  digest(): number {
    return this.table.digest();
  }

  snapshot(): Slices {
    return slicesOf(this.table.token, this.table.entries());
  }

  /** Those who waited on the losing side join the winner's lines by themselves. */
  contribution(): Slices {
    return slicesOf(this.table.token, [...this.table.entries()].filter(mayBeInUse));
  }

  async load(load: Load): Promise<Dropped | undefined> {
    const winner = load.snapshot && await this.#read(load.snapshot, load);
    const losers: LockTable[] = [];
    for (const { parting, slices } of load.contributions) {
      const loser = await this.#read(slices, load);
      if (parting.kind !== "split") losers.push(loser);
    }
    load.commit();
    const { token } = this.table;
    const used = load.since === undefined ? [] : [...this.table.entries()].filter(mayBeInUse);
    if (winner) this.#replace(winner);
    for (const loser of losers) this.#fold(loser, load.position);
    this.#context.loaded();
    const isUndone = this.table.token < token || !used.every((entry) => this.#has(entry));
    return load.since !== undefined && isUndone ? { value: { token } } : undefined;
  }

  #replace(table: LockTable): void {
    this.table = table;
    this.#attentiveSince = this.#context.now();
  }

  #has({ session, id, token }: LockEntry): boolean {
    const own = this.table.sessions.get(session.key)?.entries.get(id);
    return own?.token === token && mayBeInUse(own);
  }

  /**
   * The loser's holders never stay. The winner's do unless the loser has given a higher token than any here, since a
   * resource may now refuse theirs. Each lock that is taken away stays blocked for a lease, under a session of nobody's.
   */
  #fold(loser: LockTable, position: number): void {
    const { table } = this;
    const displaced = loser.token > table.token ? [...table.entries()].filter(({ token }) => token > 0) : [];
    const owed = [...displaced.filter(mayBeInUse), ...[...loser.entries()].filter((entry) => !this.#has(entry))];
    const standIns = new Map<LockSession, LockSession>();
    let serial = 0;
    table.token = Math.max(table.token, loser.token);
    for (const { session, id, line, shared, token } of owed) {
      if (!standIns.has(session)) {
        while (table.sessions.has(`~${position}.${serial}`)) serial++;
        const key = `~${position}.${serial}`;
        standIns.set(session, { ...session, key, stamp: key, entries: new Map() });
      }
      table.add(standIns.get(session)!, id, line.name, shared, token);
    }
    table.remove(displaced);
    this.#attentiveSince = this.#context.now();
  }

  async #read(slices: AsyncIterable<Uint8Array>, load: Load): Promise<LockTable> {
    const reader = new TableReader(this, this.#context);
    for await (const bytes of slices) {
      reader.read(bytes);
      await load.pause();
    }
    return reader.finish();
  }
}

function slicesOf(token: number, entries: Iterable<LockEntry>): Slices {
  const indexes = new Map<LockSession, number>();
  const rows = Array.from(entries, ({ session, id, line, shared, token }): EntryRow => {
    if (!indexes.has(session)) indexes.set(session, indexes.size);
    return [indexes.get(session)!, id, line.name, shared, token];
  });
  const sessions = Array.from(indexes.keys(), (it) => [it.key, it.member, it.leaseMs, it.stamp, it.knownToken]);
  return {
    *[Symbol.iterator]() {
      yield msgpack.encode([token, sessions, []]);
      for (let start = 0, end = 0; start < rows.length; start = end) {
        for (let bytes = 0; end < rows.length && bytes < SLICE_BYTES; end++) bytes += ROW_BYTES + rows[end][2].length;
        yield msgpack.encode([token, [], rows.slice(start, end)]);
      }
    },
  };
}

/** Makes a table of another member's slices. */
class TableReader {
  readonly #block: Block;
  readonly #table: LockTable;
  readonly #sessions: LockSession[] = [];
  #begun = false;

  constructor(block: Block, { tell }: LockTableContext) {
    this.#block = block;
    this.#table = new LockTable(tell);
  }

  read(bytes: Uint8Array): void {
    const [table, block] = [this.#table, this.#block];
    const [token, sessions, entries] = readSlice(block, slice, bytes);
    this.#begun = true;
    table.token = token;
    for (const [key, member, leaseMs, stamp, knownToken] of sessions) {
      this.#sessions.push({ key, member, leaseMs, stamp, knownToken, entries: new Map() });
    }
    for (const [index, id, name, shared, token] of entries) {
      const session = this.#sessions[index];
      if (!session || (table.sessions.get(session.key) ?? session) !== session || session.entries.has(id)) {
        throw malformed(block, "a request has no session, or is there twice");
      }
      if (table.add(session, id, name, shared, token).line.held.size === 0) {
        throw malformed(block, "a request waits for a lock that nobody holds");
      }
    }
    if (table.size + this.#sessions.length > MOST_ROWS) throw malformed(block, "it has more requests than a table can");
  }

  finish(): LockTable {
    if (!this.#begun) throw malformed(this.#block, "it has no slice");
    return this.#table;
  }
}
