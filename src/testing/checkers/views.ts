import type { History, ViewRecord } from "./history.ts";
import { livesOf } from "./ledger.ts";

/** G3: an id names one member list everywhere, a member is in each view that it installs, and `seq` rises. */
export function checkViews(history: History): string[] {
  const violations: string[] = [];
  const known = new Map<string, string>();
  const contentOf = ({ seq, members }: ViewRecord) => `seq ${seq} of [${members}]`;
  for (const { label, member, stays } of livesOf(history)) {
    for (const { view, next } of stays) {
      const content = known.get(view.id) ?? contentOf(view);
      known.set(view.id, content);
      if (content !== contentOf(view)) violations.push(`View ${view.id} is both ${content} and ${contentOf(view)}`);
      if (new Set(view.members).size < view.members.length) violations.push(`View ${view.id} lists a member twice`);
      if (!view.members.includes(member.id)) violations.push(`${label} installed view ${view.id} without itself`);
      if (next && next.view.seq <= view.seq) {
        violations.push(`${label} installed seq ${next.view.seq} after seq ${view.seq}`);
      }
    }
  }
  return violations;
}
