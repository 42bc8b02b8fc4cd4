/** Tells the parts that see only public members which of them run the first release. */
import type { Member, View } from "../api/member.ts";
import { MusterError } from "../base/errors.ts";

/** The roster adds each such member as it enters a view. */
export const olderMembers: WeakSet<Member> = new WeakSet();

/** The error for an operation on a block that an older member holds, and could not apply. */
export function tooOldFor(view: View | undefined, what: string): MusterError {
  const names = view?.members.filter((member) => olderMembers.has(member)).map(({ name }) => name).join(", ");
  const remedy = names ? `upgrade ${names}` : "try again, now that it has left";
  return new MusterError("unsupported", `${what} cannot be applied by a member of an older release: ${remedy}`);
}

/**
 * An older member cannot have a newer kind of block, and so confirms none of its writes. This gives the error for a
 * view whose other members are no quorum.
 */
export function olderInTheWay({ members, quorum }: View, what: string): MusterError | undefined {
  if (!members.some((member) => olderMembers.has(member))) return undefined;
  const voters = members.filter(({ observer }) => !observer);
  const older = voters.filter((member) => olderMembers.has(member));
  if (older.length === 0 || voters.length - older.length >= quorum) return undefined;
  const names = older.map(({ name }) => name).join(", ");
  const message = `${what} needs a quorum of ${quorum} without the members of an older release: upgrade ${names}`;
  return new MusterError("unsupported", message);
}
