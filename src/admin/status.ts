/** What `/status` answers. */
import type { Discard } from "../api/events.ts";
import type { Member, View } from "../api/member.ts";
import type { Description } from "../api/options.ts";
import type { Stats } from "../api/stats.ts";
import type { Channel } from "../channel/channel.ts";
import type { Status } from "../channel/lifecycle.ts";

/** What `admin` reads of a channel, whatever its schemas. */
export type Monitored = Pick<
  Channel,
  "status" | "cluster" | "self" | "view" | "clock" | "stats" | "describe" | "watch"
>;

/** A member, with the parts that it plays. */
export interface MemberStatus extends Member {
  readonly roles: readonly ("coordinator" | "gateway" | "gateway candidate" | "observer")[];
  /** Whether it has lately gone silent. */
  readonly suspected: boolean;
  /** Whether it takes less than it is sent, so that senders wait for it. */
  readonly slow: boolean;
}

/** One reason for a view change, and the names of those it concerns. */
export interface Cause {
  /**
   * `connected`: this member's first view. `failed`: crashed or went silent. `separated`: was only cut off, which
   * shows once it has merged back.
   */
  readonly kind: "connected" | "joined" | "left" | "failed" | "separated" | "merged";
  readonly members: readonly string[];
  /** Set if they left because they were evicted: the name of the member whose sends they held up. */
  readonly evictedBy?: string;
}

/** A view that this member installed. */
export interface ViewChange {
  /** Milliseconds since 1970. */
  readonly time: number;
  readonly id: string;
  readonly seq: number;
  readonly size: number;
  readonly primary: boolean;
  readonly causes: readonly Cause[];
}

/** Something that is wrong now, or was within the last minute. */
export interface Problem {
  /** `error`: this member, or a route, is out of service. */
  readonly severity: "error" | "warning";
  /** For programs to test. */
  readonly kind: string;
  readonly message: string;
  /** The members that are to blame, if any. */
  readonly members: readonly Pick<Member, "id" | "name">[];
  /** The sites that are to blame, if any. */
  readonly sites: readonly string[];
}

/** Updates that a merge has dropped at this member. It has no keys and no values, which may be secret. */
export interface DiscardStatus extends Pick<Discard, "state" | "block" | "scope" | "updates"> {
  /** Milliseconds since 1970. */
  readonly time: number;
  /** Of a map: how many keys had writes undone. */
  readonly keyCount: number;
}

/** This member's copy of a block. Each kind has the figures that suit it. */
export interface BlockStatus {
  readonly kind: "leader" | "lock" | "lock-manager" | "map" | "counter";
  readonly name: string;
  /** The name of the scope that it was made from. It is empty for the channel. */
  readonly scope: string;
  /** Of a map: its entries, and about how many bytes they take. */
  readonly entries?: number;
  readonly bytes?: number;
  /** Of a counter. */
  readonly value?: number;
  /** The member that leads, or holds the lock. None is named outside a primary view. */
  readonly holder?: Pick<Member, "id" | "name">;
  /** Of a lock manager: how many locks the whole group holds. */
  readonly held?: number;
  /** How many candidates, or requests for a lock, wait in line. */
  readonly waiting?: number;
}

/** The blocks that this member has open. */
export interface BlocksStatus {
  readonly counts: Readonly<Record<BlockStatus["kind"], number>>;
  /** Of all maps together. */
  readonly entries: number;
  readonly bytes: number;
  /** Up to 50 of each kind: the largest maps, and the locks and leaders with the longest lines. */
  readonly listed: readonly BlockStatus[];
}

/** This member's part in one kind of actors. The last three count from its `connect`. */
export interface ActorsStatus {
  readonly name: string;
  /** The name of the scope that they were made from. It is empty for the channel. */
  readonly scope: string;
  /** The members that have handlers, and how many of the 256 shards are this one's. */
  readonly hosts: number;
  readonly shards: number;
  /** The keys that it has in memory, and those of them that have an alarm. */
  readonly actors: number;
  readonly alarms: number;
  /** The calls that wait here for a busy actor, and this member's own that wait for their key's owner. */
  readonly queued: number;
  readonly waiting: number;
  /** The calls that it has taken, the actors that it has started, and those that it has handed over. */
  readonly calls: number;
  readonly starts: number;
  readonly moved: number;
}

/** The blocks and scopes that have a storage. */
export interface StorageStatus {
  readonly stored: number;
  /** How many of them have writes that fail or are slow to reach it, and how many refuse writes for that. */
  readonly behind: number;
  readonly refusing: number;
  /** For how long the first of them has been behind. */
  readonly behindMs: number;
}

/** One member's account of itself and its group. */
export interface AdminStatus {
  /** Milliseconds since 1970. */
  readonly time: number;
  readonly cluster: string | undefined;
  readonly status: Status;
  /** Connected, and in a primary view. */
  readonly ready: boolean;
  /** Errors first. Empty when all is well. */
  readonly problems: readonly Problem[];
  readonly self: Member | undefined;
  readonly view:
    | Pick<View, "id" | "seq" | "quorum" | "primary"> & { readonly members: readonly MemberStatus[] }
    | undefined;
  /** The latest, newest first. */
  readonly changes: readonly ViewChange[];
  /** The latest, newest first. */
  readonly discards: readonly DiscardStatus[];
  readonly blocks: BlocksStatus;
  readonly storage: StorageStatus;
  /** Up to 100 kinds, those with the most actors first. */
  readonly actors: readonly ActorsStatus[];
  readonly stats: Stats;
  readonly settings: Description;
}

/** The view, while there is one to rely on. */
export function viewOf(channel: Monitored): View | undefined {
  return channel.status === "connected" ? channel.view : undefined;
}
