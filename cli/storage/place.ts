import { statSync } from "node:fs";
import { createRequire } from "node:module";
import { resolve } from "node:path";
import { fileStorage, type PostgresClient, postgresStorage, type Storage } from "../../entries/storage.ts";
import { timedStorage } from "../../src/storage/timed.ts";
import { CommandError } from "../exit.ts";
import type { Host } from "../host.ts";

/** Long enough to list millions of keys. */
const CALL_TIMEOUT_MS = 600_000;
const CONNECT_TIMEOUT_MS = 10_000;

interface PgPackage {
  readonly Pool: new (options: object) => PostgresClient & { end(): Promise<void> };
}

/** Opens a folder or a `postgres://` URL for `work`. Its `label` holds no password. */
export async function withStorage<T>(
  host: Host,
  place: string,
  table: string | undefined,
  work: (storage: Storage, label: string) => Promise<T>,
): Promise<T> {
  const limits = { clock: host.adapter.clock, timeoutMs: CALL_TIMEOUT_MS, signal: host.signal };
  if (/^postgres(ql)?:\/\//i.test(place)) {
    const pool = new (loadPg().Pool)({ connectionString: place, connectionTimeoutMillis: CONNECT_TIMEOUT_MS });
    try {
      return await work(
        timedStorage(postgresStorage(pool, { table }), limits),
        `the table ${table ?? "muster_storage"}`,
      );
    } finally {
      await pool.end();
    }
  }
  if (place === "" || /^\w\w+:\/\//.test(place)) {
    throw new CommandError("usage", "A storage is a folder or a postgres:// URL");
  }
  if (table !== undefined) throw new CommandError("usage", "--table goes with a postgres:// URL, not with a folder");
  if (statSync(place, { throwIfNoEntry: false })?.isFile()) {
    throw new CommandError("usage", `${place} is a file: name the storage first, as a folder or a postgres:// URL`);
  }
  return await work(timedStorage(fileStorage(place), limits), `the folder ${place}`);
}

/** Muster does not depend on it, so it is the user's: in the current project, or beside Muster. */
function loadPg(): PgPackage {
  for (const from of [resolve("package.json"), import.meta.url]) {
    try {
      return createRequire(from)("pg");
    } catch {
      continue;
    }
  }
  throw new CommandError("failed", `PostgreSQL needs the package "pg": run this in a project that has installed it`);
}
