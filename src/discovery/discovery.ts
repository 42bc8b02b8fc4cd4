import type { Adapter } from "../adapter.ts";
import type { Logger } from "../logger.ts";

/** A way to find other members. It only suggests addresses: it can never remove a member from a view. */
export interface Discovery {
  /** The strategy's name and settings, for `channel.describe()`. Holds no secret. */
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
