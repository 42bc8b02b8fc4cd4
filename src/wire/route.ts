/** What a parcel's header says when the parcel is to leave its site. */

/** Whom a message is for: this site alone, every site, one site's members, its master, or one of its members. */
export const RouteKind = { home: 0, everywhere: 1, site: 2, master: 3, member: 4 } as const;
export type RouteKind = typeof RouteKind[keyof typeof RouteKind];

/** Where a message goes. `site` and `member`, an id, are empty where `reach` has no use for them. */
export interface Destination {
  readonly reach: RouteKind;
  readonly site: string;
  readonly member: string;
}

export const HOME: Destination = { reach: RouteKind.home, site: "", member: "" };
export const EVERYWHERE: Destination = { reach: RouteKind.everywhere, site: "", member: "" };

/** The destination of a parcel, and its place among those of its origin. */
export interface RouteHeader extends Destination {
  /** Rises with each parcel that the origin stamps, whatever its destination. */
  readonly number: number;
  /** It is `unreliable`: sent once, and kept nowhere. */
  readonly loose: boolean;
}

export function sameDestination(a: Destination | undefined, b: Destination | undefined): boolean {
  return a === b || (a?.reach === b?.reach && a!.site === b!.site && a!.member === b!.member);
}
