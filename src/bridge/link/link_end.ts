import type { LinkStats } from "../../api/sites.ts";
import type { LinkPacket } from "./batch.ts";

/** Moves packets to one neighbour, as well as it can. */
export interface LinkEnd {
  readonly stats: LinkStats;
  /** Whether enough waits to keep the link busy. */
  readonly busy: boolean;
  /** Whether nothing waits or is on its way. */
  readonly idle: boolean;
  /** Drops the packet if `limitBytes` already wait. */
  send(packet: LinkPacket, limitBytes: number): void;
  close(): void;
}
