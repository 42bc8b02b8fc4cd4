/** Small stand-ins for what the channel's parts take, so that each part can be made alone. */
import { guardLogger } from "../../src/base/logger.ts";
import { msgpack } from "../../src/codec/msgpack.ts";
import { Roster } from "../../src/messaging/roster.ts";
import { ScopeRegistry } from "../../src/messaging/scopes/registry.ts";
import { Encoding, Lane, MessageKind, type MessageRecord } from "../../src/wire/message.ts";
import { ParcelWriter } from "../../src/wire/parcel.ts";

export const logger = guardLogger(undefined);
export const timeouts = {
  overdraft: 200,
  overload: 10_000,
  evict: 30_000,
  suspect: 5000,
  call: 1000,
  leave: 1000,
  state: 1000,
};
export const limits = { windowBytes: 1024, queueBytes: 8192, messageBytes: 4096, pendingCalls: 2 };
export const driver = {
  wake() {},
  hurry() {},
  expectAnswer() {},
  expectNoAnswer() {},
  yieldPoint: () => undefined,
  nextTurn: () => Promise.resolve(),
};

export function infoOf(name: string) {
  return { id: name.repeat(16), name, address: `${name}:1`, meta: msgpack.encode({}), observer: false, quorum: 0 };
}

/** The roster of the member "a", in a view of these one-letter names. */
export function rosterOf(names: string): Roster {
  const roster = new Roster(infoOf("a"));
  const label = { id: "1", seq: 1, creator: roster.self.id };
  roster.install({ kind: "view", label, members: [...names].map(infoOf), merged: undefined, quorum: 0, primary: true });
  return roster;
}

export function registryOf(name = ""): ScopeRegistry {
  return new ScopeRegistry(name, {}, logger);
}

export function recordOf(
  type: string,
  data: unknown,
  kind: MessageKind = MessageKind.event,
  number = 1,
): MessageRecord {
  return { kind, type, number, encoding: Encoding.msgpack, extras: undefined, payload: msgpack.encode(data) };
}

export function parcelOf(record: MessageRecord, lane: Lane = Lane.messages, scope = ""): Uint8Array {
  const writer = new ParcelWriter();
  writer.begin(scope, lane, undefined);
  writer.append(record);
  return writer.finish();
}

/** A function that keeps its arguments. */
export function spy() {
  const calls: unknown[][] = [];
  return Object.assign((...args: unknown[]): undefined => void calls.push(args), { calls });
}

/** A clock that moves only when it is told to. */
export class ManualClock {
  #now = 0;
  readonly #timers = new Set<{ at: number; callback: () => void }>();

  now = () => this.#now;
  defer = (callback: () => void) => void this.after(0, callback);
  after = (delayMs: number, callback: () => void) => {
    const timer = { at: this.#now + delayMs, callback };
    this.#timers.add(timer);
    return () => void this.#timers.delete(timer);
  };

  advance(ms: number) {
    const end = this.#now + ms;
    for (let next; (next = [...this.#timers].sort((a, b) => a.at - b.at)[0]) && next.at <= end;) {
      this.#timers.delete(next);
      this.#now = next.at;
      next.callback();
    }
    this.#now = end;
  }
}
