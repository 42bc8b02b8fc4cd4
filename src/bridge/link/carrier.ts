import type { Packet } from "./batch.ts";

/** What one link has done. */
export interface LinkStats {
  /** Whether this end dials the other, dials it and also polls, or waits to be polled. */
  mode: "push" | "push-and-poll" | "polled";
  batches: number;
  bytes: number;
  /** Requests that failed. */
  failures: number;
  /** Packets that found the queue full. Their origins send them again. */
  drops: number;
  queuedBytes: number;
  /** Why the last request failed, until one succeeds. */
  problem: string | undefined;
}

/** Moves packets to one neighbour, as well as it can. */
export interface Carrier {
  readonly stats: LinkStats;
  /** Whether enough waits to keep the link busy. */
  readonly busy: boolean;
  /** Drops the packet if `limitBytes` already wait. */
  send(packet: Packet, limitBytes: number): void;
  close(): void;
}
