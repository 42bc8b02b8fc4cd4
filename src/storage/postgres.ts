import { checkKeys } from "../base/plain_checks.ts";
import { guardedStorage } from "./backend.ts";
import type { Storage } from "./storage.ts";

/** What {@link postgresStorage} needs of a client. A `Pool` of the package `pg` has it. */
export interface PostgresClient {
  /** Runs one statement in a transaction of its own. A `bytea` is a `Uint8Array`, in both directions. */
  query(text: string, values: unknown[]): PromiseLike<{ readonly rows: readonly unknown[] } | readonly unknown[]>;
}

/** How to set up a {@link postgresStorage}. */
export interface PostgresStorageOptions {
  /** The table, with its schema if you like. Each cluster needs its own. Default `"muster_storage"`. */
  readonly table?: string;
}

interface TableRow {
  readonly key: string;
  readonly revision: string;
  readonly value: Uint8Array;
}

const TABLE_NAME = /^([a-z_][a-z0-9_]{0,62}\.)?[a-z_][a-z0-9_]{0,62}$/;
const UNDEFINED_TABLE = "42P01";
/** What `IF NOT EXISTS` reports when another session makes the table at the same moment. */
const MADE_MEANWHILE = ["23505", "42P07", "42710"];
/** Makes this one commit wait for the disk, on a server that otherwise does not. */
const DURABLY =
  "CASE current_setting('synchronous_commit') WHEN 'off' THEN set_config('synchronous_commit', 'on', true) END";

/**
 * A storage in one table of PostgreSQL 13 or later, which the first write makes. The client stays yours to close. Give
 * it a pool, since a single connection does not come back after the server restarts.
 */
export function postgresStorage(client: PostgresClient, options?: PostgresStorageOptions): Storage {
  if (typeof client?.query !== "function") {
    throw new TypeError(`postgresStorage takes a client with query(text, values), such as a Pool of the package "pg"`);
  }
  checkKeys(options, ["table"], "postgresStorage");
  const { table: name = "muster_storage" } = options ?? {};
  if (typeof name !== "string" || !TABLE_NAME.test(name)) {
    throw new TypeError(`"table" is a name like "muster_storage" or "app.muster", in lowercase, not "${String(name)}"`);
  }
  const table = name.split(".").map((part) => `"${part}"`).join(".");
  tolerateIdleErrors(client);

  /** Resolves with `undefined` if the table is not there yet. */
  async function query(text: string, ...values: unknown[]): Promise<readonly TableRow[] | undefined> {
    try {
      const result = await client.query(text, values);
      const rows = Array.isArray(result) ? result : (result as { rows?: unknown } | undefined)?.rows;
      if (Array.isArray(rows)) return rows;
      throw new Error("the client's query must resolve with { rows }, or with the rows");
    } catch (error) {
      if (hasState(error, [UNDEFINED_TABLE])) return undefined;
      // A name with several addresses fails with one error for each, and with no message of its own.
      throw error instanceof AggregateError && !error.message ? error.errors[0] : error;
    }
  }

  async function insert(key: string, value: Uint8Array): Promise<readonly TableRow[] | undefined> {
    const text = `INSERT INTO ${table} (key, revision, value) VALUES ($1, gen_random_uuid()::text, $2)
      ON CONFLICT (key) DO NOTHING RETURNING revision, ${DURABLY}`;
    const rows = await query(text, key, value);
    if (rows) return rows;
    const columns = `key text COLLATE "C" PRIMARY KEY, revision text NOT NULL, value bytea NOT NULL`;
    await query(`CREATE TABLE IF NOT EXISTS ${table} (${columns})`).catch((error) => {
      if (!hasState(error, MADE_MEANWHILE)) throw error;
    });
    return await query(text, key, value) ?? Promise.reject(new Error("the table was dropped as it was made"));
  }

  return guardedStorage({
    async read(key) {
      const row = (await query(`SELECT revision, value FROM ${table} WHERE key = $1`, key))?.[0];
      if (!row) return undefined;
      if (!(row.value instanceof Uint8Array)) throw new Error("the client must give a bytea as a Uint8Array");
      return { value: new Uint8Array(row.value), revision: row.revision };
    },
    async write(key, value, revision) {
      const update = `UPDATE ${table} SET revision = gen_random_uuid()::text, value = $2
        WHERE key = $1 AND revision = $3 RETURNING revision, ${DURABLY}`;
      return (await (revision === undefined ? insert(key, value) : query(update, key, value, revision)))?.[0]?.revision;
    },
    async delete(key, revision) {
      const text = `DELETE FROM ${table} WHERE key = $1 AND revision = $2 RETURNING revision, ${DURABLY}`;
      return (await query(text, key, revision))?.length === 1;
    },
    async list(prefix) {
      const end = textAfter(prefix);
      const text = `SELECT key, revision FROM ${table} WHERE key >= $1`;
      const rows = await (end === undefined ? query(text, prefix) : query(`${text} AND key < $2`, prefix, end));
      return (rows ?? []).map(({ key, revision }) => ({ key, revision }));
    },
  }, `the PostgreSQL table ${name}`);
}

/** Clients differ in where they put the SQLSTATE. */
function hasState(error: unknown, states: readonly string[]): boolean {
  const { code, errno, fields } = Object(error) as { code?: string; errno?: string; fields?: { code?: string } };
  return [code, errno, fields?.code].some((state) => states.includes(state!));
}

/** A pool of `pg` replaces an idle connection that breaks, but ends the process unless somebody hears of it. */
function tolerateIdleErrors(client: PostgresClient): void {
  const pool = client as { listenerCount?(event: string): number; on?(event: string, listener: () => void): void };
  if ("idleCount" in client && pool.listenerCount?.("error") === 0) pool.on?.("error", () => {});
}

/** The first text, by code points, after all that start with `prefix`. */
function textAfter(prefix: string): string | undefined {
  const points = Array.from(prefix, (character) => character.codePointAt(0)!);
  while (points.at(-1) === 0x10ffff) points.pop();
  const last = points.pop();
  return last === undefined ? undefined : String.fromCodePoint(...points, last === 0xd7ff ? 0xe000 : last + 1);
}
