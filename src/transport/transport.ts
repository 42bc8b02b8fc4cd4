import type { Adapter, Endpoint, TlsOptions } from "../base/adapter.ts";
import type { Presence } from "../base/address.ts";
import type { Discovery, DiscoveryContext, Envelope } from "../discovery/discovery.ts";
import type { MulticastGroup } from "../base/ip_multicast.ts";
import type { FramePool } from "../base/frame_pool.ts";
import type { Logger } from "../base/logger.ts";
import type { Origin } from "../wire/frame.ts";

/**
 * Moves frames between addresses, best effort: the protocol above repairs loss, repetition and reordering. An address
 * is `host:port`, with an IPv6 literal in brackets.
 */
export interface Transport {
  /** Where the others reach this member. */
  readonly address: string;
  /** The longest frame that travels in one piece. Longer ones, up to `MAX_FRAME_BYTES`, still arrive. */
  readonly frameBytes: number;
  /** Whether sending too fast loses frames, so that the protocol must pace itself. */
  readonly lossy: boolean;
  /** With a secret: what discovery seals its announcements in. */
  readonly envelope?: Envelope;
  /** Lets discovery count and explain what it drops, as the transport does. */
  readonly report: DiscoveryContext["report"];
  /** Queues one frame for each address. Never throws, and never changes the frame. */
  send(to: readonly string[], frame: Uint8Array): void;
  /** Finds out whether a process is at a silent address, where sending to it does not show that. */
  knock(address: string): void;
  /** Replaces the connection to `address`, if the peer has left a write unconfirmed for `lateMs`. */
  redial(address: string, lateMs: number): void;
  /** Writes what is queued, joining small frames. Called once at the end of each turn. */
  flush(): void;
  /** Bytes that are queued or that the kernel has not taken yet. */
  queuedBytes(): number;
  /** Writes what is queued, within a short limit, then frees every socket and timer. */
  close(): Promise<void>;
}

/** What a transport reports. It calls none of these from inside its own methods, or after `close`. */
export interface TransportHandlers {
  /** One whole frame of this cluster and wire version. The handler may keep the bytes, but must retain those of the pool. */
  frame(frame: Uint8Array): void;
  /** A connection to `address` broke, so frames may be lost and the peer may be gone. */
  broken(address: string): void;
  /** Nothing listens at `address`. */
  refused(address: string): void;
  /** A timer or a socket's callback threw, so the transport may be broken. This one may also come after `close`. */
  failed(cause: unknown): void;
  /** What has been seen of `address`, short of an answer. */
  sense?(address: string, presence: Presence): void;
  /** The id of the member of the view that is at `address`. A refusal from there is not believed lightly. */
  memberAt?(address: string): string | undefined;
  /** Whether `address` is tried only in case a member that was lost there long ago still lives. */
  isLongLost?(address: string): boolean;
}

/** What every transport is opened with. */
export interface TransportOptions {
  readonly adapter: Adapter;
  readonly origin: Origin;
  /** What large bundles are read into. */
  readonly pool?: FramePool;
  /** The channel's options of the same names, as the user wrote them. */
  readonly transport: "tcp" | "udp";
  readonly bind?: string;
  readonly advertise?: string;
  readonly insecure: boolean;
  readonly secret?: string | readonly string[];
  readonly tls?: TlsOptions;
  readonly datagramBytes?: number;
  readonly ipMulticast?: string | MulticastGroup;
  readonly discovery?: readonly Discovery[];
  readonly timeouts?: { readonly refused?: number };
  readonly logger: Required<Logger>;
  /** Counts input or output that was thrown away, by a reason from a fixed set. */
  readonly dropped: (reason: string, peer?: Endpoint | string) => void;
}
