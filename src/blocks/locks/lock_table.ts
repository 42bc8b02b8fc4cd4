/**
 * Who holds and who waits for each name of a lock manager. Only writes change it, and no view or clock: the locks of a
 * member that has gone stay until a write says that its lease has been waited out. A name that nobody wants has no line,
 * and a member that wants nothing has no session.
 */
import { hashText } from "../common/hash.ts";

/** What a step of a write asks for. */
export const Action = { exclusive: 0, shared: 1, tryExclusive: 2, tryShared: 3, steal: 4, release: 5 } as const;

/** A request is known by its member and its `id`. A release has no name. */
export type TableOperation = [action: number, id: number, name: string];

/**
 * Ends a session's requests, unless it has written since `stamp`. With `leaseEnded` that is all of them, and otherwise
 * those under which no callback can have started.
 */
export type Expiry = [session: string, stamp: string, leaseEnded: boolean];

/** What a member has to say in one turn. Every write renews the lease on all of its locks. */
export type LockWrite = [leaseMs: number, floor: number, expiries: Expiry[], steps: TableOperation[]];

/** What became of a request, other than by its own release. */
export type Outcome = "granted" | "unavailable" | "full" | "stolen" | "expired";

/** The requests of one member, which share a lease. */
export interface LockSession {
  /** The member's id. The locks that a losing copy had granted get a key that no member can write under. */
  readonly key: string;
  readonly member: string;
  readonly entries: Map<number, LockEntry>;
  leaseMs: number;
  /** The id of its last write. */
  stamp: string;
  /** The last token as of that write. A member uses a grant only once a write of its own has followed it. */
  knownToken: number;
}

/** One request. */
export interface LockEntry {
  readonly session: LockSession;
  readonly id: number;
  readonly line: Line;
  readonly shared: boolean;
  readonly hash: number;
  /** 0 while it waits. */
  token: number;
}

interface Line {
  readonly name: string;
  readonly held: Set<LockEntry>;
  /** In the order of the requests. Most lines never have any. */
  waiting: Set<LockEntry> | undefined;
  /** How many of `held` are exclusive. Only a merge makes that more than one. */
  exclusive: number;
}

/** The most requests, held or waiting, that the whole group may have in one manager. */
export const MOST_ENTRIES = 250_000;

export class LockTable {
  readonly sessions: Map<string, LockSession> = new Map();
  /** The last token that was given. All names share it, so that a name need not be remembered. */
  token = 0;
  readonly #lines = new Map<string, Line>();
  readonly #tell: (member: string, id: number, outcome: Outcome) => void;
  #size = 0;
  #held = 0;
  /** The sum of the entries' hashes. */
  #hash = 0;

  /** `tell` is called in the midst of a change, and must make none. */
  constructor(tell: (member: string, id: number, outcome: Outcome) => void) {
    this.#tell = tell;
  }

  get size(): number {
    return this.#size;
  }

  get held(): number {
    return this.#held;
  }

  /** Line by line: the holders, and then those that wait, in order. */
  *entries(): Generator<LockEntry> {
    for (const { held, waiting } of this.#lines.values()) {
      yield* held;
      if (waiting) yield* waiting;
    }
  }

  digest(): number {
    let sum = this.#hash;
    for (const { key, leaseMs, stamp, knownToken } of this.sessions.values()) {
      sum = sum + hashText(`${key} ${leaseMs} ${stamp} ${knownToken}`) | 0;
    }
    return hashText(`${this.token}`, sum) >>> 0;
  }

  /** Applies the write with the id `stamp`. */
  apply([leaseMs, floor, expiries, steps]: LockWrite, member: string, stamp: string): void {
    this.token = Math.max(this.token, floor - 1);
    for (const expiry of expiries) this.#expire(expiry);
    const session = this.sessions.get(member) ?? { key: member, member, entries: new Map(), ...NO_WRITE };
    for (const [action, id, name] of steps) {
      const entry = session.entries.get(id);
      if (action !== Action.release && !entry) this.#request(session, action, id, name);
      else if (action === Action.release && entry) this.remove([entry]);
    }
    session.leaseMs = leaseMs;
    session.stamp = stamp;
    session.knownToken = this.token;
  }

  /** Puts a request at the end of its line, or with a token among the holders. */
  add(session: LockSession, id: number, name: string, shared: boolean, token: number): LockEntry {
    let line = this.#lines.get(name);
    if (!line) this.#lines.set(name, line = { name, held: new Set(), waiting: undefined, exclusive: 0 });
    const entry = { session, id, line, shared, hash: hashText(name, hashText(session.key, 2 * id + +shared)), token };
    if (session.entries.size === 0) this.sessions.set(session.key, session);
    session.entries.set(id, entry);
    if (token > 0) this.#hold(entry);
    else (line.waiting ??= new Set()).add(entry);
    this.#size++;
    this.#hash = this.#hash + hashOf(entry) | 0;
    return entry;
  }

  /** Takes all of these out before it grants what they leave free. */
  remove(entries: readonly LockEntry[], outcome?: Outcome): void {
    for (const entry of entries) this.#take(entry, outcome);
    for (const { line } of entries) this.#advance(line);
  }

  #request(session: LockSession, action: number, id: number, name: string): void {
    if (this.#size >= MOST_ENTRIES) return this.#tell(session.key, id, "full");
    const shared = action === Action.shared || action === Action.tryShared;
    const line = this.#lines.get(name);
    if (line && action === Action.steal) { for (const entry of line.held) this.#take(entry, "stolen"); }
    if (!line || action === Action.steal || (!line.waiting?.size && admits(line, shared))) {
      this.add(session, id, name, shared, ++this.token);
      this.#tell(session.key, id, "granted");
    } else if (action === Action.tryExclusive || action === Action.tryShared) {
      this.#tell(session.key, id, "unavailable");
    } else this.add(session, id, name, shared, 0);
  }

  #expire([key, stamp, leaseEnded]: Expiry): void {
    const session = this.sessions.get(key);
    if (session?.stamp !== stamp) return;
    this.remove([...session.entries.values()].filter((entry) => leaseEnded || !mayBeInUse(entry)), "expired");
  }

  #advance(line: Line): void {
    if (line.waiting) {
      for (const entry of line.waiting) {
        if (!admits(line, entry.shared)) break;
        line.waiting.delete(entry);
        this.#hash = this.#hash - hashOf(entry) | 0;
        entry.token = ++this.token;
        this.#hash = this.#hash + hashOf(entry) | 0;
        this.#hold(entry);
        this.#tell(entry.session.key, entry.id, "granted");
      }
    }
    if (line.held.size === 0) this.#lines.delete(line.name);
  }

  #hold(entry: LockEntry): void {
    entry.line.held.add(entry);
    if (!entry.shared) entry.line.exclusive++;
    this.#held++;
  }

  #take(entry: LockEntry, outcome: Outcome | undefined): void {
    const { session, line } = entry;
    if (line.held.delete(entry)) {
      if (!entry.shared) line.exclusive--;
      this.#held--;
    } else line.waiting!.delete(entry);
    session.entries.delete(entry.id);
    if (session.entries.size === 0) this.sessions.delete(session.key);
    this.#size--;
    this.#hash = this.#hash - hashOf(entry) | 0;
    if (outcome) this.#tell(session.key, entry.id, outcome);
  }
}

const NO_WRITE = { leaseMs: 0, stamp: "", knownToken: 0 };

/** Whether its member may have started a callback under it. */
export function mayBeInUse({ token, session }: LockEntry): boolean {
  return token > 0 && token <= session.knownToken;
}

function admits({ held, exclusive }: Line, shared: boolean): boolean {
  return shared ? exclusive === 0 : held.size === 0;
}

function hashOf({ hash, token }: LockEntry): number {
  return Math.imul(hash, 2 * token + 1 | 0);
}
