/** Who does what in a view. */
import type { Member, View } from "../api/member.ts";
import type { Stats } from "../api/stats.ts";
import type { MemberStatus } from "./status.ts";

/** The parts that `member` plays in `view`. */
export function rolesOf(member: Member, view: View, { relay }: Stats): MemberStatus["roles"] {
  const roles: MemberStatus["roles"][number][] = [];
  if (member.id === view.coordinator.id) roles.push("coordinator");
  if (member.observer) roles.push("observer");
  else if (relay?.master === member.id) roles.push("gateway");
  else if (relay?.candidates.includes(member.id)) roles.push("gateway candidate");
  return roles;
}
