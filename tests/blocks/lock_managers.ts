/** What the tests of `LockManager` share. */
import { LockManager } from "../../src/blocks/mod.ts";
import { stage } from "./stage.ts";

export const NOTHING = { held: [], pending: [] };

/** Three members with a quorum of two, and a manager at each. */
export const managed = (options = {}, channelOptions = {}) =>
  stage("abc", (channel) => new LockManager(channel, "l", options), { quorum: 2, ...channelOptions });

/** Requests a lock, and keeps it until `release` is called or its signal aborts. `done` is the request's promise. */
export function hold(locks: LockManager, name: string, options = {}) {
  let grant, end;
  const ended = new Promise((resolve) => end = resolve);
  const request = { lock: undefined, granted: new Promise((resolve) => grant = resolve), done: undefined };
  request.done = locks.request(name, options, (lock) => {
    grant(request.lock = lock);
    lock.signal.addEventListener("abort", end);
    return ended;
  });
  request.done.catch(() => {});
  return Object.assign(request, { release: () => (end(), request.done) });
}
