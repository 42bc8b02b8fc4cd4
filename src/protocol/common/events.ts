import type { Ballot } from "../../wire/ballot.ts";
import type { Mode } from "../../wire/bundle.ts";
import type { Cut, MemberInfo, ViewLabel } from "../../wire/control.ts";
import type { MajorityRule } from "./epoch.ts";

/**
 * A parcel, in its place in the delivery order. The receiver owns the bytes, unless they are the pool's. Then it is one of
 * their holders, and must not change them, since they also serve for repairs.
 */
export interface ParcelEvent {
  readonly kind: "parcel";
  readonly from: string;
  readonly multicast: boolean;
  readonly mode: Mode;
  readonly bytes: Uint8Array;
  /** Set when no order record placed this `total` parcel, but the cut of this ballot. */
  readonly placedBy?: Ballot;
}

/** One of this member's `total` parcels will not be delivered here, for want of a quorum. */
export interface RefusedEvent {
  readonly kind: "refused";
  readonly bytes: Uint8Array;
  /** Whether it had left this member, so that another side may deliver it. */
  readonly sent: boolean;
}

export interface ViewEvent {
  readonly kind: "view";
  readonly label: ViewLabel;
  readonly members: readonly MemberInfo[];
  /** The ids of each side's members, when two or more groups became one. */
  readonly merged: readonly (readonly string[])[] | undefined;
  readonly quorum: number;
  readonly primary: boolean;
  readonly majority?: MajorityRule;
}

/** An epoch began. It follows the `view` event, if the members changed. All members see it at one point of the order. */
export interface EpochEvent {
  readonly kind: "epoch";
  readonly cut: Cut;
  readonly majority: MajorityRule | undefined;
}

export interface SuspectEvent {
  readonly kind: "suspect";
  readonly id: string;
}

/** This member did not run for so long that the others may have excluded it. */
export interface StallEvent {
  readonly kind: "stall";
  readonly durationMs: number;
}

/** What the core tells the application, in one order. */
export type CoreEvent = ParcelEvent | RefusedEvent | ViewEvent | EpochEvent | SuspectEvent | StallEvent;
