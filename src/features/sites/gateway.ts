/**
 * The interface between a channel and the bridge, which moves parcels over HTTP and knows nothing else.
 *
 * The channel's half runs at every member. It stamps the parcels that are to leave the site, elects the master at each
 * cut, keeps and hands over the backlog, delivers what the master brings in once only, and raises the events.
 */
import type { Member, View } from "../../api/member.ts";
import type { RelayStats, SiteStats } from "../../api/sites.ts";
import type { Clock } from "../../base/adapter.ts";
import type { MusterError } from "../../base/errors.ts";
import type { Backlog } from "./backlog.ts";
import type { ParcelRange, Positions } from "./control.ts";
import type { SiteTable } from "./table.ts";

/** What the bridge gives to a channel. */
export interface Gateway {
  readonly table: SiteTable;
  /** Called for each connection. The hooks run inside the channel's turn, so they must not throw or run users' code. */
  start(gatewayHost: GatewayHost): GatewayHooks;
}

/** What the channel tells a gateway. */
export interface GatewayHooks {
  /** `epoch`, `master` or `leading` has changed. */
  changed(): void;
  /** A backlog has grown. */
  added(): void;
  /** An `unreliable` parcel is for a site. It is in no backlog. */
  loose(site: string, origin: Member, parcel: Uint8Array): void;
  /** Whether it owes other sites no acknowledgement. */
  readonly settled: boolean;
  countsOf(site: string): Pick<SiteStats, "behind" | "sentBytes" | "resentBytes" | "receivedBytes"> | undefined;
  readonly links: RelayStats["links"];
  stop(): void;
}

/** What a gateway may use, for one connection. What it multicasts counts only if it is delivered in the same `epoch`. */
export interface GatewayHost {
  readonly self: Member;
  readonly clock: Clock;
  readonly messageBytes: number;
  /** From 0 up to 1. */
  random(): number;
  /** The view as the protocol knows it, which may be ahead of what handlers have seen. */
  readonly view: View | undefined;
  /** Names the time between two cuts. */
  readonly epoch: string;
  readonly master: Member | undefined;
  /** This member is the master, and has been handed the backlog. */
  readonly leading: boolean;
  /** The sites that were last announced as up. */
  readonly up: ReadonlySet<string>;
  /** By site. The gateway only reads them: they shrink when its `trim` is delivered. */
  readonly backlogs: ReadonlyMap<string, Backlog>;
  /** The number of the last parcel of a remote origin that every member had at the start of this epoch. */
  markOf(site: string, origin: string): number;
  /** The parcels of a remote origin, below its mark, that only a smaller side of a split got. */
  minorityOf(site: string, origin: string): ParcelRange | undefined;
  /** Whether the members have credit for more parcels. */
  readonly open: boolean;
  /** Resolves when they may have again. */
  opening(): Promise<void>;
  /** Multicasts a parcel from another site. Each origin's must come in order. */
  multicastRemote(origin: Member, parcel: Uint8Array): void;
  /** Calls back once every member has what was multicast so far, or never if the epoch ends first. */
  confirm(confirmed: () => void): void;
  /** Multicasts that a site has acknowledged these parcels, or that they are `lost` for that reason. */
  trim(site: string, upTo: Positions, lost?: string): void;
  /** Multicasts which sites are up. */
  announce(up: readonly string[]): void;
  /** Holds back, or frees, the credit of those who send across sites. */
  throttle(on: boolean): void;
  /** Raises an `error` event. */
  report(error: MusterError): void;
  /** Stops the member for the rejection of a promise that nobody awaits, as `clock` does for a callback that throws. */
  fail(cause: unknown): void;
}
