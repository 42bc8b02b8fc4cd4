/** What the members of one cluster did and saw, as plain data that survives JSON. Real processes can write one too. */
export interface History {
  readonly members: readonly MemberHistory[];
  /** The `quorum` option of every member. A number must be a majority of the largest membership. */
  readonly quorum?: number | "majority";
  /** Whether faults and sending stopped long enough ago that nothing should be under way. */
  readonly settled?: boolean;
  /** Traffic other than heartbeats and discovery that was seen after the group had settled. */
  readonly strayTraffic?: readonly string[];
  /** The most that each of `stats().queues` may hold. */
  readonly queueLimits?: Readonly<Record<string, number>>;
}

/** One member, from `connect` to its end. A channel that connects again is a new member. */
export interface MemberHistory {
  readonly id: string;
  readonly name: string;
  readonly observer?: boolean;
  readonly discardOwn?: boolean;
  /** `"left"` is a leave that finished within its timeout, and `"stopped"` any other end that the member was told of. */
  fate: "running" | "crashed" | "left" | "stopped";
  /** In the order in which the member's program saw them. */
  readonly events: HistoryEvent[];
  /** The last reading of `stats().queues`. */
  queues?: Readonly<Record<string, number>>;
  /** The highest reading of each queue. */
  peaks?: Record<string, number>;
  /** Promises that have not settled, other than those of sends. */
  pending?: string[];
}

/** One thing that a member did or saw. */
export type HistoryEvent =
  | ViewRecord
  | SendRecord
  | DeliveryRecord
  /** The promise of send `n` resolved. With `ack: "handled"`, these members said that they had. */
  | { readonly kind: "sent"; readonly n: number; readonly handledBy?: readonly string[] }
  /** The promise of send `n` was rejected, or `trySend` declined it. */
  | { readonly kind: "failed"; readonly n: number; readonly code: string; readonly delivered: string }
  /** A `flush` resolved that was called after this many sends. */
  | { readonly kind: "flushed"; readonly sends: number }
  /** The channel raised `error`: about send `n`, if it names one. */
  | { readonly kind: "error"; readonly code: string; readonly n?: number; readonly delivered?: string };

/** A view that was installed. */
export interface ViewRecord {
  readonly kind: "view";
  readonly id: string;
  readonly seq: number;
  /** Member ids. */
  readonly members: readonly string[];
  /** Those of them that are observers. */
  readonly observers?: readonly string[];
  readonly primary?: boolean;
}

/** A call to `send`, recorded before it is made. */
export interface SendRecord {
  readonly kind: "send";
  /** Counts this member's sends from 0. */
  readonly n: number;
  readonly delivery: "fifo" | "total" | "unordered" | "unreliable";
  /** Member ids. Absent on a multicast. */
  readonly to?: readonly string[];
  /** Any checksum of the payload. */
  readonly digest?: number;
  /** Whether it was sent with `{ delivery: "total", ack: "handled", until: "quorum" }`. */
  readonly durable?: boolean;
}

/** A message that reached a handler. */
export interface DeliveryRecord {
  readonly kind: "deliver";
  readonly from: string;
  readonly n: number;
  readonly digest?: number;
}

/** Returns a sentence for each violation of one guarantee, and so nothing for a sound history. */
export type Checker = (history: History) => string[];
