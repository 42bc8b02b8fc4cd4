/**
 * A store for express-session, which it needs beside it.
 *
 * @module
 */
export { type SessionCallback, type SessionStore, sessionStore, type SessionStoreOptions } from "./store.ts";
