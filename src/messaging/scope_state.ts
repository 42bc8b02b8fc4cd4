/** Where a multicast stands in the order of its scope's updates. */
export interface Update {
  /** The cut that placed it, where no record of the sequencer's did. */
  readonly placedBy: string | undefined;
  readonly sender: string;
  readonly total: boolean;
  /** The number of its last message, once that has been dispatched. */
  last?: number;
  /** Whether it held nothing but a fence. */
  isFence?: boolean;
}

/** What a scope's queue needs to know of the scope's states, and tells them. */
export interface ScopeState {
  /** What must end before the scope's first event is dispatched. */
  readonly loading: Promise<unknown> | undefined;
  /** Multicasts are left to the coming snapshot. */
  readonly skipping: boolean;
  /** Views, unicasts and requests wait for the coming snapshot. */
  readonly lacking: boolean;
  /** What the receipts for a multicast say of its place. */
  placeOf(placedBy: string | undefined): string | undefined;
  /** A `total` message has arrived. */
  updateArrived(): void;
  /** `count` more messages of a multicast have been dispatched, and with `whole` its last. */
  applied(update: Update, count: number, whole: boolean): void;
  viewShown(): void;
}

/** That of a scope which can have no states. */
export const STATELESS: ScopeState = {
  loading: undefined,
  skipping: false,
  lacking: false,
  placeOf: (placedBy) => placedBy,
  updateArrived() {},
  applied() {},
  viewShown() {},
};
