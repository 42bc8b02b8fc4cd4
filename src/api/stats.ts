import type { RelayStats } from "./sites.ts";

/** Counts of messages, and of the frames and bytes that carried them and the protocol's own traffic. */
export interface TrafficStats {
  messages: number;
  frames: number;
  bytes: number;
}

/** What the queues hold now. All are zero in a quiet group. */
export interface QueueStats {
  /** Sends that wait for credit. */
  waitingSends: number;
  waitingBytes: number;
  /** Credit in use: sent, and not yet consumed by the slowest receiver, summed over all windows. */
  windowBytes: number;
  /** Sent, and not yet received by all. */
  unackedBytes: number;
  /** Received, and kept for repair, reassembly or its place in the order. */
  heldBytes: number;
  /** Delivered to this member, and not yet consumed by its handlers and iterators. */
  unconsumedBytes: number;
  /** Calls and acknowledged sends that wait for answers. */
  pendingCalls: number;
}

/** How many topics and patterns are in use now. */
export interface TopicStats {
  /** Those that this member subscribes to, in all scopes. */
  subscribed: number;
  /** Those that it would send to a member of the view, counted once for each such member. */
  known: number;
}

/** A channel's counters since it was made or `resetStats` was called, and its queues. */
export interface Stats {
  sent: TrafficStats;
  received: TrafficStats;
  /** Requests for lost bundles, bundles sent again, and bundles that arrived twice. */
  repairs: { requested: number; sent: number; duplicates: number };
  /** What was thrown away, by reason. A reason appears with its first count. */
  drops: Record<string, number>;
  /** Each layer's counters, by its name. A counter appears with its first count. */
  layers: Record<string, Record<string, number>>;
  views: number;
  suspicions: number;
  queues: QueueStats;
  /** The ids of the members that sends wait for now, because they have not consumed what they were sent. */
  waitingFor: string[];
  /** The ids of the last 16 members that this one has evicted. */
  evicted: string[];
  /** In a primary view under `quorum: "majority"`: the ids of the members whose votes count. The first decides a tie. */
  voters?: string[];
  /** What scopes count through `reportCounts`, by their names. Present while any does. */
  scopes?: Record<string, Readonly<Record<string, number>>>;
  /** Present while there are any. */
  topics?: TopicStats;
  /** Present once a member of the group has run a bridge. */
  relay?: RelayStats;
}
