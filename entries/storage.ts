/**
 * Places where blocks and states outlive their group: a folder, PostgreSQL, or one of your own.
 *
 * @module
 */
import { resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { StorageFolder } from "../adapters/storage/folder.ts";
import { guardedStorage } from "../src/storage/backend.ts";
import type { Storage } from "../src/storage/storage.ts";

export { checkStorage } from "../src/storage/conformance.ts";
export { memoryStorage } from "../src/storage/memory.ts";
export { postgresStorage } from "../src/storage/postgres.ts";
export type { PostgresClient, PostgresStorageOptions } from "../src/storage/postgres.ts";
export type { Storage, StorageCallOptions, StoredKey, StoredValue } from "../src/storage/storage.ts";

/**
 * A storage in a folder on a local disk, which the first write makes. The members on one machine may all share it. It
 * holds nothing open, so there is nothing to close.
 */
export function fileStorage(folder: string | URL): Storage {
  const isPath = typeof folder === "string" && folder !== "" && !folder.includes("\0") && !/^\w\w+:\/\//.test(folder);
  if (!isPath && !(folder instanceof URL && folder.protocol === "file:")) {
    throw new TypeError(`fileStorage takes the path of a folder, such as "./data", or a URL object for one`);
  }
  const root = resolve(folder instanceof URL ? fileURLToPath(folder) : folder);
  return guardedStorage(new StorageFolder(root), `the folder ${root}`);
}
