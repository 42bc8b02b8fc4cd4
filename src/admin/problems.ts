/** Says why a member is unwell, and what to do about it. */
import type { View } from "../channel/api/member.ts";
import type { Stats } from "../channel/api/stats.ts";
import { explainDrop } from "../transport/diagnosis.ts";
import type { EventLog } from "./event_log.ts";
import type { Sample, Sampler } from "./sampler.ts";
import { type Monitored, type Problem, viewOf } from "./status.ts";

/** How long an event that is over still counts as a problem. */
const RECENT_MS = 60_000;
/** A queue that is full for a moment is ordinary back-pressure. */
const LASTING_SAMPLES = 3;
const MOST_NAMES = 5;

const error = (kind: string, message: string): Problem => ({ severity: "error", kind, message });
const warning = (kind: string, message: string): Problem => ({ severity: "warning", kind, message });

/** All that is wrong, errors first. */
export function problemsOf(channel: Monitored, stats: Stats, log: EventLog, sampler: Sampler): Problem[] {
  const view = viewOf(channel);
  if (!view) return [error("not-connected", whyUnconnected(channel, log))];
  const sinceMs = channel.clock.now() - RECENT_MS;
  const problems = [
    ...ofMembership(view, log, sinceMs),
    ...ofSites(stats),
    ...ofFlow(log, sampler, channel.describe().limits.windowBytes),
    ...ofIncidents(log, sampler, sinceMs),
  ];
  return problems.sort((a, b) => a.severity.localeCompare(b.severity));
}

function whyUnconnected({ status }: Monitored, { lostTo }: EventLog): string {
  if (status === "closed") return "The channel is closed.";
  if (status === "connecting") return "The channel is connecting: it waits for a view, or for the group's state.";
  return lostTo ? `The connection has ended. ${lostTo.message}` : "The channel is not connected.";
}

function* ofMembership(view: View, log: EventLog, sinceMs: number): Iterable<Problem> {
  if (!view.primary) {
    const voters = view.members.filter(({ observer }) => !observer).length;
    yield error(
      "no-quorum",
      `No quorum: ${voters} of the ${view.quorum} members needed. Totally ordered sends fail until more are back.`,
    );
  }
  const suspects = view.members.filter((member) => log.isSuspected(member)).map(({ name }) => name);
  if (suspects.length > 0) yield warning("suspect", `Lately silent: ${listed(suspects)}.`);
  const lost = log.lostSince(sinceMs);
  if (lost.length > 0) {
    const remedy = "look for a crash, a blocked event loop or a cut link";
    yield warning("member-lost", `Lost ${listed(lost)} without a goodbye in the last minute: ${remedy}.`);
  }
}

function* ofSites({ relay }: Stats): Iterable<Problem> {
  for (const [name, { up, via }] of Object.entries(relay?.sites ?? {})) {
    if (up) continue;
    const link = relay!.links[via ?? name];
    const why = link?.problem ??
      (!via && link?.mode === "polled" ? "its gateway is not dialling this one." : "");
    yield error("site-down", `The site ${name} is down, so its messages wait${why ? `: ${why}` : "."}`);
  }
}

function* ofFlow({ pausers }: EventLog, { samples }: Sampler, windowBytes: number): Iterable<Problem> {
  const latest = samples.slice(-LASTING_SAMPLES);
  const lasts = (test: (sample: Sample) => boolean) => latest.length === LASTING_SAMPLES && latest.every(test);
  if (pausers.size > 0) {
    yield warning("paused", `Sending is paused by ${listed([...pausers.values()].map(({ name }) => name))}.`);
  } else if (lasts(({ waitingBytes }) => waitingBytes > 0)) {
    yield warning("back-pressure", "Sends are waiting for credit: some receiver is slower than this member sends.");
  }
  if (lasts(({ unconsumedBytes }) => unconsumedBytes >= windowBytes / 2)) {
    yield warning("slow-consumer", "This member's handlers are behind, which holds back those who send to it.");
  }
}

function* ofIncidents({ last }: EventLog, { droppedAtMs }: Sampler, sinceMs: number): Iterable<Problem> {
  for (const [reason, atMs] of droppedAtMs) {
    const explanation = atMs >= sinceMs && explainDrop(reason, "a peer");
    if (explanation) yield warning(reason, `${explanation[0].toUpperCase()}${explanation.slice(1)}.`);
  }
  for (const [kind, { atMs, error }] of Object.entries(last)) {
    if (atMs >= sinceMs) yield warning(kind, error.message.slice(0, 500));
  }
}

function listed(names: readonly string[]): string {
  const distinct = [...new Set(names)];
  const more = distinct.length - MOST_NAMES;
  return distinct.slice(0, MOST_NAMES).join(", ") + (more > 0 ? ` and ${more} more` : "");
}
