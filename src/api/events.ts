import type { MusterError } from "../base/errors.ts";
import type { MessageError, UnreachableError } from "./errors.ts";
import type { Member, View } from "./member.ts";
import type { AnyMessage } from "./message.ts";
import type { Messages } from "./schema.ts";

/** Why a connection ended. */
export interface Disconnection {
  readonly cluster: string;
  /** Set when it was not asked for, as after an eviction. */
  readonly error: MusterError | undefined;
}

/** Updates that this member's copy of a state had taken, and that a merge has dropped. */
export interface Discard {
  /** The name of the state, or of the block. */
  readonly state: string;
  /** The kind of block, such as `"map"`, or `undefined` for a state of your own. */
  readonly block: string | undefined;
  /** The name of the scope that holds the state, or that the block was made from. It is empty for the channel. */
  readonly scope: string;
  /** How many updates the copy had that the winning one lacked. */
  readonly updates: number;
  /** Of a map: the keys whose writes were undone. Of actors: those whose states were dropped. Otherwise empty. */
  readonly keys: readonly string[];
  /** What the copy held. For a map it is a `Map` of those of `keys` that had a value, and for a stream `undefined`. */
  readonly value: unknown;
}

/** The kinds that `watch` takes, and what each hands to its watcher. */
export interface Watchable {
  /** A new view. */
  view: View;
  /** A member has gone silent or has crashed. A view without it normally follows. */
  suspect: Member;
  /** This member's sends wait from now on, because that member has paused the group. */
  block: Member;
  /** That member's pause has ended. */
  unblock: Member;
  /** `connect` has finished, for the cluster of this name. */
  connected: string;
  disconnected: Disconnection;
  closed: undefined;
  /** A received message was of an unknown type or failed its schema. It was skipped. */
  invalid: MessageError;
  /** A merge has dropped updates that this member had applied. */
  discarded: Discard;
  /** A handler threw, or something failed that no promise was waiting for. */
  error: MusterError;
  /** The site of this name answers, for the first time or again. */
  "site-up": string;
  /** It has stopped answering, or this site has lost its last gateway. Its messages wait. */
  "site-down": string;
  /** Messages of this member's have been given up for a site. */
  "site-unreachable": UnreachableError;
}

/** What `events()` yields. */
export type ChannelEvent<M extends Messages = Messages> =
  | { readonly kind: "message"; readonly message: AnyMessage<M> }
  | { readonly kind: "view"; readonly view: View }
  | { readonly kind: "suspect" | "block" | "unblock"; readonly member: Member }
  | { readonly kind: "connected"; readonly cluster: string }
  | { readonly kind: "disconnected" } & Disconnection
  | { readonly kind: "closed" }
  | { readonly kind: "discarded" } & Discard
  | { readonly kind: "site-up" | "site-down"; readonly site: string }
  | { readonly kind: "site-unreachable"; readonly site: string; readonly error: UnreachableError }
  | { readonly kind: "invalid"; readonly error: MessageError }
  | { readonly kind: "error"; readonly error: MusterError };

/** One line for a log or a page. It names no key and no value, since those may be secret. */
export function describeDiscard({ state, block, scope, updates, keys }: Discard): string {
  const what = keys.length > 0 ? `the writes to ${keys.length} key(s)` : `${updates} update(s)`;
  const where = scope === "" ? "" : ` in the scope ${JSON.stringify(scope)}`;
  return `A merge dropped ${what} of the ${block ?? "state"} ${JSON.stringify(state)}${where}`;
}
