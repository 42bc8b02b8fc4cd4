/**
 * A store for Keyv 5 and 6, and so for cache-manager. It loads none of them.
 *
 * @module
 */
export { type KeyvStore, keyvStore, type KeyvStoreOptions } from "./store.ts";
