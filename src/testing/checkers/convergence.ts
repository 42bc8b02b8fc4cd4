/**
 * G8: in a settled history the running members are in one view of exactly themselves, with empty buffers, every
 * promise settled, and no traffic but heartbeats and discovery.
 */
import type { History } from "./history.ts";
import { livesOf, nameOf } from "./ledger.ts";

export function checkConvergence(history: History): string[] {
  if (!history.settled) return [];
  const lives = livesOf(history).filter(({ member }) => member.fate !== "crashed");
  const running = lives.filter(({ member }) => member.fate === "running");
  const violations = (history.strayTraffic ?? []).map((traffic) => `The settled group still sent ${traffic}`);
  for (const { label, member, stays } of running) {
    const view = stays.at(-1)?.view;
    if (view?.members.length !== running.length || !running.every(({ member }) => view.members.includes(member.id))) {
      violations.push(`${label} ended in a view of [${view?.members ?? ""}], not of [${running.map((r) => r.label)}]`);
    } else if (view.id !== running[0].stays.at(-1)?.view.id) {
      violations.push(`${label} ended in view ${view.id}, unlike ${running[0].label}`);
    }
    for (const [queue, depth] of Object.entries(member.queues ?? {})) {
      if (depth !== 0) violations.push(`${label} ended with ${depth} in its queue ${queue}`);
    }
  }
  for (const { label, member, sends } of lives) {
    const pending = [...member.pending ?? [], ...sends.filter((message) => !message.outcome).map(nameOf)];
    for (const promise of pending) violations.push(`${label} still waits for ${promise}`);
  }
  return violations;
}
