/**
 * The places where features plug into sending and receiving. Messaging knows these interfaces and no feature, and works
 * with any of them left empty.
 */
import type { Failure } from "../api/errors.ts";
import type { Member } from "../api/member.ts";
import type { AckOptions, Result, SiteAddress } from "../api/message.ts";
import { MusterError } from "../base/errors.ts";
import type { Mode } from "../wire/bundle.ts";
import type { Extras, Lane, MessageRecord } from "../wire/message.ts";
import type { Destination, RouteHeader } from "../wire/route.ts";
import type { Peer } from "./roster.ts";
import { type ScopeState, STATELESS } from "./scope_state.ts";
import type { Holdable } from "./scopes/pending_consumers.ts";
import type { ScopeRegistry } from "./scopes/registry.ts";

/** One connection's seams. A feature fills its own when it starts. */
export class Seams {
  router: Router = NO_SITES;
  readonly barriers: SendBarrier[] = [];
  /** Absent when the channel has no layers. */
  layers: Interceptor | undefined;
  interests: Interests | undefined;
  pacer: Pacer | undefined;
  requester: RequesterSeam | undefined;
  responder: ResponderSeam | undefined;
  stateOf: (registry: ScopeRegistry) => ScopeState = () => STATELESS;
}

/** Which messages a credit window is for. */
export interface WindowKey {
  readonly scope: string;
  readonly lane: Lane;
}

/** All that sending and calls know of other sites. */
export interface Router {
  /** The way to a member that is not in the view, if there is one. */
  destinationOf(member: Member): Destination | undefined;
  /** The way to another site. For this site it is the master, or `undefined` for all members. Throws if there is none. */
  resolve(address: SiteAddress): Destination | Member | undefined;
  /** Whether a multicast of this type may be for another site. */
  crosses(scope: string, type: string, destination: Destination | undefined): boolean;
  /** The route header of a new multicast parcel, or `undefined` if it stays at home. */
  stamp(window: WindowKey, mode: Mode, destination: Destination | undefined): RouteHeader | undefined;
  /** A stamped parcel has been delivered here. */
  keep(origin: Member, route: RouteHeader, bytes: Uint8Array): void;
  /** Whether the senders of stamped parcels are to get no credit for now. */
  readonly throttled: boolean;
}

/** Who subscribes to which topics. Call `Outbox.review` when `wants` has an answer that it lacked. */
export interface Interests {
  /** The members that want a topic, or may. */
  audience(scope: string, topic: string): readonly Member[];
  /** Whether all of any audience are known to want its topic. */
  readonly certain: boolean;
  /** Whether to send a member a topic's message, or `undefined` while that is not known. */
  wants(member: Member, scope: string, topic: string): boolean | undefined;
  /** Whether this member subscribes to a topic. */
  covers(registry: ScopeRegistry, topic: string): boolean;
  /** Throws if a member of the view would not acknowledge a topic's multicast. */
  checkAllAnswer(): void;
}

/** Makes a scope's messages wait, whatever the credit. Call `Outbox.review` when the answer changes. */
export interface SendBarrier {
  blocks(scope: string): boolean;
}

/** Sees, and may change or drop, each message on its way out and in. */
export interface Interceptor {
  /** The record as it travels, or `undefined` if it is dropped. A response has no type, so pass its method. */
  down(record: MessageRecord, scope: string, type?: string): MessageRecord | undefined;
  /** What is to be decoded, or `undefined` if it is dropped. Throws for a message that is to be `invalid`. */
  up(record: MessageRecord, extras: Extras | undefined, scope: string, from: Member, type: string): Raised | undefined;
}

/** A received message, with what was done to it on its way out undone. */
export interface Raised {
  readonly record: MessageRecord;
  readonly extras: Extras | undefined;
}

/** Spaces messages out in time. */
export interface Pacer {
  /** Whether a window must wait. */
  holds(window: WindowKey): boolean;
  /** Has `resume` called, once, when it is the turn of a window that is held. */
  resumeLater(window: WindowKey, resume: () => void): void;
  /** A message has left. */
  left(window: WindowKey, record: MessageRecord): void;
}

/** Waits for the answers to this member's requests and acknowledged messages. */
export interface RequesterSeam {
  /** Collects the answers to a message with `ack`, which `post` sends. */
  awaitReceipts(
    record: MessageRecord,
    members: readonly Member[],
    options: Partial<AckOptions>,
    post: (signal: AbortSignal | undefined) => Promise<void>,
  ): Promise<Result[]>;
  /** A parcel of this member's `total` messages has found its place, in the current epoch. */
  placed(parcel: Uint8Array): void;
  /** Takes in a response or an error. */
  receive(peer: Peer, record: MessageRecord): void;
  /** A member turns out to be outside the topic of message `number`, so it has no result. */
  excuse(number: number, id: string): void;
  /** Ends the wait for the answers to message `number`. False if there is none. */
  fail(number: number, error: MusterError): boolean;
}

/** Answers other members' requests and acknowledged messages. */
export interface ResponderSeam {
  /** Answers with no value, or with a failure. */
  answer(peer: Peer, number: number, failure?: Failure, placedBy?: string): void;
  /** Answers that this member has a message, but is outside its topic. */
  decline(peer: Peer, number: number, placedBy: string | undefined): void;
  /** Runs a request's handler. Throws for input that is invalid. */
  serve(
    registry: ScopeRegistry,
    peer: Peer,
    request: MessageRecord,
    extras: Extras | undefined,
    source: Holdable,
  ): void;
  cancel(peer: Peer, number: number): void;
  /** A request of this member's waits for credit, so the requests that it is serving should stop holding theirs. */
  releaseCredit(): void;
}

const NO_SITES: Router = {
  destinationOf: () => undefined,
  resolve({ site }) {
    throw new MusterError("unreachable", `There is no way to "${site}": no member of this group runs a bridge`);
  },
  crosses: () => false,
  stamp: () => undefined,
  keep() {},
  throttled: false,
};
