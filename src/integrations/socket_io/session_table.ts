import { z } from "zod";
import type { View } from "../../api/member.ts";
import { type SessionRecord, sessionRecord } from "./messages.ts";

/** For the sessions without a socket, and for a snapshot. */
const MOST_BYTES = 64 * 1024 * 1024;
const RECORD_BYTES = 384;

/** Each record, and for how long it has had no socket. */
export type SessionSnapshot = [record: SessionRecord, awayMs: number | undefined][];

export const sessionSnapshot: z.ZodType<SessionSnapshot, SessionSnapshot> = z.array(
  z.tuple([sessionRecord, z.union([z.number(), z.undefined()])]),
);

/**
 * The last record of every session in the group. One that has ended for good stays as a record without a body until it
 * expires, so that an older record from another server cannot revive it.
 */
export class SessionTable {
  readonly #lastsMs: number;
  readonly #now: () => number;
  readonly #connected = new Map<string, SessionRecord>();
  /** In the order in which they lost their sockets. */
  readonly #away = new Map<string, { readonly record: SessionRecord; readonly since: number }>();
  #awayBytes = 0;

  constructor(lastsMs: number, now: () => number) {
    this.#lastsMs = lastsMs;
    this.#now = now;
  }

  get size(): number {
    return this.#connected.size + this.#away.size;
  }

  get(pid: string): SessionRecord | undefined {
    const away = this.#away.get(pid);
    return away && this.#now() - away.since <= this.#lastsMs ? away.record : this.#connected.get(pid);
  }

  /** The member at which a session has a socket, as far as this one knows. */
  ownerOf(pid: string): string | undefined {
    return this.#connected.get(pid)?.owner;
  }

  /** Whether the record was news. */
  accept(given: SessionRecord, awayMs: number | undefined = given.connected ? undefined : 0): boolean {
    const { pid } = given;
    const known = this.#connected.get(pid) ?? this.#away.get(pid)?.record;
    if (known && !supersedes(given, known)) return false;
    const record = { ...given, body: given.body?.slice() };
    this.#remove(pid);
    if (awayMs === undefined) this.#connected.set(pid, record);
    else this.#addAway(record, awayMs);
    return true;
  }

  /** The sessions of a server that has gone have lost their sockets. */
  keepOwners(view: Pick<View, "has">): void {
    for (const [pid, record] of this.#connected) {
      if (view.has(record.owner)) continue;
      this.#connected.delete(pid);
      this.#addAway(record, 0);
    }
  }

  expire(): void {
    const now = this.#now();
    for (const [pid, { since }] of this.#away) {
      if (now - since <= this.#lastsMs && this.#awayBytes <= MOST_BYTES) return;
      this.#remove(pid);
    }
  }

  snapshot(): SessionSnapshot {
    const now = this.#now();
    const all: SessionSnapshot = [];
    for (const record of this.#connected.values()) all.push([record, undefined]);
    for (const { record, since } of this.#away.values()) all.push([record, now - since]);
    let bytes = 0;
    return all.filter(([record]) => (bytes += bytesOf(record)) <= MOST_BYTES);
  }

  #addAway(record: SessionRecord, awayMs: number): void {
    this.#away.set(record.pid, { record, since: this.#now() - awayMs });
    this.#awayBytes += bytesOf(record);
    if (this.#awayBytes > MOST_BYTES) this.expire();
  }

  #remove(pid: string): void {
    const away = this.#away.get(pid);
    if (away) this.#awayBytes -= bytesOf(away.record);
    this.#away.delete(pid);
    this.#connected.delete(pid);
  }
}

function supersedes(a: SessionRecord, b: SessionRecord): boolean {
  if (a.generation !== b.generation) return a.generation > b.generation;
  return a.owner === b.owner ? a.seq > b.seq : a.owner > b.owner;
}

function bytesOf({ body }: SessionRecord): number {
  return RECORD_BYTES + (body?.length ?? 0);
}
