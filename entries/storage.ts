/**
 * Places where blocks and states outlive their group.
 *
 * @module
 */
export { memoryStorage } from "../src/storage/memory.ts";
export type { Storage, StorageCallOptions, StoredKey, StoredValue } from "../src/storage/storage.ts";
