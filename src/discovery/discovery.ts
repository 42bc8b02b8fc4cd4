import type { Adapter } from "../base/adapter.ts";
import type { Logger } from "../base/logger.ts";

/** The most addresses that a built-in strategy takes from one source. */
export const MAX_FOUND = 1024;

/** A way to find other members. It only suggests addresses: it can never remove a member from a view. */
export interface Discovery {
  /**
   * The strategy's name and settings, for `channel.describe()`. Holds no secret. A `timeout` among them adds that many
   * milliseconds to how long `connect` waits for the first answer.
   */
  describe(): { readonly name: string; readonly [setting: string]: unknown };
  /** Starts searching, once for each `connect`. */
  start(context: DiscoveryContext): Search | Promise<Search>;
}

/** What a strategy knows about the member that it searches for. */
export interface DiscoveryContext {
  readonly cluster: string;
  /** This member's id, which is new at each `connect`. */
  readonly id: string;
  /** The address that this member advertises. */
  readonly address: string;
  readonly adapter: Adapter;
  readonly logger: Required<Logger>;
  /** Present when the channel has a `secret`. */
  readonly envelope?: Envelope;
  /** Counts an announcement that a member of this cluster made in vain, and explains it in the log. */
  readonly report?: (reason: "incompatible-version" | "missing-secret", from: string) => void;
}

/** Protects what a strategy broadcasts with the channel's secret. It hides and authenticates, but lets a replay pass. */
export interface Envelope {
  /** A datagram that only holders of the secret can read. */
  seal(body: Uint8Array): Uint8Array;
  /** The body that a member sealed, or `undefined`. */
  open(datagram: Uint8Array): Uint8Array | undefined;
}

/** A running search. */
export interface Search {
  /**
   * The `host:port` addresses worth trying now; dead ones and this member's own do no harm. It is asked at `connect`
   * and then at an interval, never twice at once. A rejection is logged, and the last answer stands.
   */
  find(): readonly string[] | Promise<readonly string[]>;
  /** Frees whatever the search holds. */
  stop?(): void | Promise<void>;
}
