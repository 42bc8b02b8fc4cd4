import type { Adapter, TlsOptions } from "../base/adapter.ts";
import type { MulticastGroup } from "../base/ip_multicast.ts";
import type { Logger } from "../base/logger.ts";
import type { Discovery } from "../discovery/discovery.ts";
import type { Layer } from "./layer.ts";
import type { Member } from "./member.ts";
import type { WaitOptions } from "./message.ts";
import type { Messages, Methods } from "./schema.ts";

/** Durations, in milliseconds. */
export interface Timeouts {
  /** How often members tell each other that they live. Default: a tenth of `suspect`. */
  readonly heartbeat: number;
  /** How long a member may be silent before it is excluded. Default 5,000. */
  readonly suspect: number;
  /** How often discovery is asked, and addresses outside the view are probed. Default 1,000. */
  readonly discover: number;
  /** How long `connect` waits for silent addresses before it founds a group. Default 1,000, or 200 over UDP. */
  readonly join: number;
  /** How long a member's port must refuse connections before the member counts as dead. Default 0. */
  readonly refused?: number;
  /** How long `disconnect` and `close` wait to hand over a state, and then what was sent. Default: twice `suspect`. */
  readonly leave: number;
  /** How long sends wait without any credit, while handlers are unfinished, before they overdraw. Default 200. */
  readonly overdraft: number;
  /** How long they wait once the overdraft is used up too, before they fail as `overloaded`. Default 10,000. */
  readonly overload: number;
  /** How long a member may hold up a sender without consuming anything before it is evicted. Default 30,000. */
  readonly evict: number;
  /** The default timeout of calls, acknowledged sends and `flush`. Default 30,000. */
  readonly call: number;
  /** How long a state transfer may make no progress. Default 60,000. */
  readonly state: number;
}

/** Sizes and counts. */
export interface Limits {
  /** How much a sender may have unconsumed, for each scope and destination. Default 1 MiB. */
  readonly windowBytes: number;
  /** How much may wait for credit before further sends fail as `overloaded`. Default 128 MiB. */
  readonly queueBytes: number;
  /** The largest payload to send or accept. Default 64 MiB. */
  readonly messageBytes: number;
  /** How many calls and acknowledged sends may wait for answers. Default 100,000. */
  readonly pendingCalls: number;
}

/** The schemas of a channel or scope. With no `messages`, or no `methods`, any name is taken and nothing is validated. */
export interface Schemas<M extends Messages = Messages, C extends Methods = Methods> {
  readonly messages?: M;
  readonly methods?: C;
}

/** Options of `scope`. */
export interface ScopeOptions<M extends Messages = Messages, C extends Methods = Methods> extends Schemas<M, C> {
  /**
   * Says that the scope's multicasts do nothing but update its state. While that state is out of date, as when a provider
   * dies during a merge, they are then skipped, since the next snapshot holds them. No handler sees a stale state.
   */
  readonly updatesOnly?: boolean;
}

/** Options of `new Channel`. */
export interface ChannelOptions<M extends Messages = Messages, C extends Methods = Methods> extends Schemas<M, C> {
  /** A label for people. Default: the start of the member's id. */
  readonly name?: string;
  /** The name of this cluster among bridged ones. */
  readonly site?: string;
  /** Facts about this member that all others can read, up to 8 KiB. */
  readonly meta?: Readonly<Record<string, unknown>>;
  /** Be in the view, but take no role. */
  readonly observer?: boolean;
  /**
   * A view of fewer members is not `primary`, and refuses `total` sends. With `"majority"`, a view needs more than half of
   * the voters of the last primary one, so the quorum follows the group as it grows and shrinks.
   */
  readonly quorum?: number | "majority";
  /** With `quorum: "majority"`: how many members the first primary view needs. Default 2. */
  readonly founders?: number;
  /** Do not deliver this member's own multicasts to it. Scopes always get theirs. */
  readonly discardOwn?: boolean;
  /** Default `"tcp"`. */
  readonly transport?: "tcp" | "udp";
  /** `host:port` to listen on; port 0 takes any free one. Default: the first free port of 127.0.0.1:7800-7831. */
  readonly bind?: string;
  /** Where the others reach this member, when that is not `bind`. */
  readonly advertise?: string;
  /** How to find the others. Default: the default ports on this machine. */
  readonly discovery?: Discovery | readonly Discovery[];
  /** Encrypts and authenticates all traffic. A list allows rotation. */
  readonly secret?: string | readonly string[];
  /** Mutual TLS, for TCP. */
  readonly tls?: TlsOptions;
  /** Allows binding beyond loopback with neither `secret` nor `tls`. */
  readonly insecure?: boolean;
  /** The largest datagram to send over UDP. */
  readonly datagramBytes?: number;
  /** Sends UDP multicasts to this IP multicast group, and not to each member. */
  readonly ipMulticast?: string | MulticastGroup;
  /** What messages and calls pass through, from the application down to the network. */
  readonly layers?: readonly Layer[];
  readonly timeouts?: Partial<Timeouts>;
  readonly limits?: Partial<Limits>;
  /** By default nothing is logged. */
  readonly logger?: Logger;
  /** By default that of the running runtime. */
  readonly adapter?: Adapter;
}

/** Options of `connect`. */
export interface ConnectOptions extends WaitOptions {
  /** The member to take the state from, by name or id, if it is there and has it. */
  readonly provider?: Member | string;
}

/** Options of `pause`. */
export interface PauseOptions extends WaitOptions {
  /** Whose sending to stop. By default everyone's, that of members who join meanwhile included. */
  readonly members?: readonly Member[];
  /** Milliseconds after which the group resumes by itself. It also limits the wait for the pause to begin. */
  readonly timeout: number;
}

/** A pause in force. */
export interface Pause extends AsyncDisposable, Disposable {
  /** Aborts when the pause has ended, for whatever reason. */
  readonly signal: AbortSignal;
  /** Lifts the pause. Idempotent. */
  resume(): Promise<void>;
}

/** A channel's effective settings. It holds no secret. */
export interface Description {
  readonly version: string;
  readonly name: string | undefined;
  readonly site: string | undefined;
  readonly cluster: string | undefined;
  /** The adapter's name, once it is known. */
  readonly runtime: string | undefined;
  readonly observer: boolean;
  /** With `"majority"`: that of the present view, or else `founders`. */
  readonly quorum: number;
  /** Present with `quorum: "majority"`. */
  readonly founders?: number;
  readonly discardOwn: boolean;
  readonly transport: {
    readonly name: "tcp" | "udp";
    readonly bind: string | undefined;
    /** The advertised address, while connected. */
    readonly address: string | undefined;
    readonly protection: readonly ("secret" | "tls")[];
  };
  readonly discovery: readonly ReturnType<Discovery["describe"]>[];
  readonly layers: readonly Required<Pick<Layer, "name" | "settings">>[];
  readonly scopes: readonly string[];
  readonly timeouts: Timeouts;
  readonly limits: Limits;
}
