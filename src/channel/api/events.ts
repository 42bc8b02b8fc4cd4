import type { MusterError } from "../../errors.ts";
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
  | { readonly kind: "site-up" | "site-down"; readonly site: string }
  | { readonly kind: "site-unreachable"; readonly site: string; readonly error: UnreachableError }
  | { readonly kind: "invalid"; readonly error: MessageError }
  | { readonly kind: "error"; readonly error: MusterError };
