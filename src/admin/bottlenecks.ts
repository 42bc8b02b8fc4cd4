/**
 * Works out who is to blame for waiting sends. A sender knows only whose credit it lacks. A site master withholds
 * credit for a site that is behind, so where it says that it does, the blame passes on to that site.
 */
import type { Member, View } from "../api/member.ts";
import type { FlowReport } from "./flow_reports.ts";

/** A member or a site that takes less than it is sent. */
export interface Bottleneck {
  /** The member, or the name of the site. */
  readonly slow: Member | string;
  /** Those whose sends are known to wait for it. */
  readonly senders: Member[];
}

export function bottlenecksOf({ members }: View, reports: ReadonlyMap<string, FlowReport>): Bottleneck[] {
  const found = new Map<Member | string, Bottleneck>();
  const blame = (slow: Member | string, ...senders: Member[]): void => {
    if (!found.has(slow)) found.set(slow, { slow, senders: [] });
    found.get(slow)!.senders.push(...senders);
  };
  for (const receiver of members) {
    const { behind = false, sites = [] } = reports.get(receiver.id) ?? {};
    const senders = members.filter(({ id }) => reports.get(id)?.waitingFor.includes(receiver.id));
    if (behind || (senders.length > 0 && sites.length === 0)) blame(receiver, ...senders);
    for (const site of sites) blame(site, ...senders);
  }
  return [...found.values()];
}
