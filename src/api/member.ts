/** One connection of one channel to a cluster. Immutable. Compare members by `id`. */
export interface Member {
  /** Random, and new at each `connect`. */
  readonly id: string;
  /** The `name` option: a label, which need not be unique. */
  readonly name: string;
  readonly site: string | undefined;
  /** The `host:port` at which the others reach it. */
  readonly address: string;
  /** The `meta` option. */
  readonly meta: Readonly<Record<string, unknown>>;
  /** An observer is in the view but takes no role, and does not count towards a quorum. */
  readonly observer: boolean;
}

/** Who is in the group. Immutable. */
export interface View {
  /** Names this member list. It is the same at every member. */
  readonly id: string;
  /** Rises with each view that a member installs. */
  readonly seq: number;
  /** The member that led the change to this view. */
  readonly creator: Member;
  /** Longest in the group first, observers last. */
  readonly members: readonly Member[];
  /** The first member. */
  readonly coordinator: Member;
  /** Those that were not in this member's previous view. In its first view, everyone. */
  readonly joined: readonly Member[];
  /** Those of this member's previous view that are gone. */
  readonly left: readonly Member[];
  /** After a partition, the members of each side. Otherwise `undefined`. */
  readonly merged: readonly (readonly Member[])[] | undefined;
  /** The highest `quorum` option of any member, or 0. Under `"majority"`, how many members make more than half. */
  readonly quorum: number;
  /** Whether there are at least `quorum` members, observers aside, or under `"majority"` enough of the voters. */
  readonly primary: boolean;
  /** Present under `quorum: "majority"`: the voters that a view which is not primary waits for. */
  readonly missing?: readonly Pick<Member, "id" | "name">[];
  /** Whether a member, or the member with this id, is in the view. */
  has(member: Pick<Member, "id"> | string): boolean;
}
