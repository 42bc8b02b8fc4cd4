/** Says why a member is unwell, who is to blame, and what to do about it. */
import type { Member, View } from "../api/member.ts";
import { describeShortfall } from "../api/shortfall.ts";
import type { RelayStats } from "../api/sites.ts";
import type { Stats } from "../api/stats.ts";
import { storedScopesOf } from "../channel/block_list.ts";
import { explainDrop } from "../transport/diagnosis.ts";
import type { Bottleneck } from "./bottlenecks.ts";
import type { EventLog } from "./event_log.ts";
import type { Sampler } from "./sampler.ts";
import { type Monitored, type Problem, viewOf } from "./status.ts";

/** How long an event that is over still counts as a problem. */
const RECENT_MS = 60_000;
const MOST_NAMES = 5;

/** What is known of a channel beyond its view. */
export interface Evidence {
  readonly stats: Stats;
  readonly log: EventLog;
  readonly sampler: Sampler;
  readonly bottlenecks: readonly Bottleneck[];
}

/** Members, and the names of sites. */
type Blamed = readonly (Pick<Member, "id" | "name"> | string)[];

function problem(severity: Problem["severity"], kind: string, message: string, blamed: Blamed = []): Problem {
  const members = blamed.flatMap((one) => typeof one === "string" ? [] : [{ id: one.id, name: one.name }]);
  return { severity, kind, message, members, sites: blamed.filter((one) => typeof one === "string") };
}

const error = problem.bind(undefined, "error");
const warning = problem.bind(undefined, "warning");

/** All that is wrong, errors first. */
export function problemsOf(channel: Monitored, evidence: Evidence): Problem[] {
  const { stats: { relay }, log, sampler } = evidence;
  const view = viewOf(channel);
  if (!view) return [error("not-connected", whyUnconnected(channel, log))];
  const sinceMs = channel.clock.now() - RECENT_MS;
  const problems = [
    ...ofMembership(view, log, sinceMs),
    ...relay ? ofSites(view, relay, sampler, sinceMs) : [],
    ...ofStorage(channel),
    ...ofFlow(channel.self, evidence),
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
    yield error(
      "no-quorum",
      `No quorum, so totally ordered sends fail: ${describeShortfall(view)}.`,
    );
  }
  const suspects = view.members.filter((member) => log.isSuspected(member));
  if (suspects.length > 0) yield warning("suspect", `Lately silent: ${listed(suspects)}.`, suspects);
  const moves = log.movesSince(sinceMs);
  const lost = moves.filter(({ kind }) => kind === "failed" || kind === "separated");
  if (lost.length > 0) {
    const remedy = "look for a crash, a blocked event loop or a cut link";
    yield warning("member-lost", `Lost ${listed(lost)} without a goodbye in the last minute: ${remedy}.`, lost);
  }
  const evicted = [...log.beingEvicted, ...moves].filter(({ evictedBy }) => evictedBy !== undefined);
  if (evicted.length > 0) {
    const what = `${listed(evicted.map(({ evictedBy }) => ({ name: evictedBy! })))} evicted ${listed(evicted)}`;
    const remedy = "look for a handler that never finishes, or an iterator that nobody reads";
    yield warning("member-evicted", `${what} in the last minute, for consuming nothing: ${remedy}.`, evicted);
  }
}

function* ofSites(view: View, relay: RelayStats, sampler: Sampler, sinceMs: number): Iterable<Problem> {
  const sites = Object.entries(relay.sites);
  if (relay.master === undefined && sites.length > 0) {
    const remedy = view.primary ? "start a member that runs the bridge" : "it has none while it lacks its quorum";
    yield error("no-gateway", `This site has no gateway, so messages for other sites wait: ${remedy}.`);
  }
  for (const [name, { up, via, undelivered }] of sites) {
    // Without a gateway nobody here tries the other sites, so nothing is known of them.
    if (!up && relay.master !== undefined) {
      const link = relay.links[via ?? name];
      const why = link?.problem ?? (!via && link?.mode === "polled" ? "its gateway is not dialling this one." : "");
      yield error("site-down", `The site ${name} is down, so its messages wait${why ? `: ${why}` : "."}`, [name]);
    }
    if ((sampler.undeliveredAtMs.get(name) ?? -Infinity) >= sinceMs) {
      const what = `Messages for the site ${name} were given up in the last minute, ${undelivered} so far`;
      yield warning("site-undelivered", `${what}. Their senders have been told, by "site-unreachable".`, [name]);
    }
  }
}

function* ofStorage(channel: Monitored): Iterable<Problem> {
  const all = [...storedScopesOf(channel)].sort((a, b) => b.behindMs - a.behindMs);
  for (const refuses of [true, false]) {
    const behind = all.filter(({ fault, refusing }) => fault !== undefined && refusing === refuses);
    if (behind.length === 0) continue;
    const subjects = listed(behind.map(({ subject }) => ({ name: subject })));
    const what = `Writes to ${subjects} have not reached the storage for ${Math.round(behind[0].behindMs / 1000)} s`;
    const fault = behind[0].fault!.slice(0, 500);
    yield refuses
      ? error("storage-refusing", `${what}, so new ones are refused. ${fault}`)
      : warning("storage-behind", `${what}, and a full stop would lose them. ${fault}`);
  }
  const { mismatch } = all.find(({ mismatch }) => mismatch !== undefined) ?? {};
  if (mismatch) yield warning("storage-mismatch", `${mismatch.slice(0, 500)}.`);
}

function* ofFlow(self: Member, { stats, log: { pausers }, sampler, bottlenecks }: Evidence): Iterable<Problem> {
  const { behind } = sampler.flow;
  const awaited = bottlenecks.filter(({ senders }) => senders.some(({ id }) => id === self.id));
  const slow = awaited.map(({ slow }) => slow);
  if (pausers.size > 0) {
    yield warning("paused", `Sending is paused by ${listed([...pausers.values()])}.`, [...pausers.values()]);
  } else if (slow.length > 0) {
    yield warning("back-pressure", `Sends here are waiting for ${listed(slow)}: ${remedyFor(slow, stats)}.`, slow);
  } else if (sampler.sendsWait) {
    const cause = "for no one receiver: this member sends faster than the group or its own layers allow";
    yield warning("back-pressure", `Sends here are waiting, ${cause}.`);
  }
  if (behind) {
    const message = "This member's handlers are behind, which holds back those who send to it.";
    yield warning("slow-consumer", message, [self]);
  }
  const rest = bottlenecks.filter((one) => !awaited.includes(one));
  const members = rest.filter(({ slow }) => typeof slow !== "string" && !(behind && slow.id === self.id));
  const sites = rest.filter(({ slow }) => typeof slow === "string");
  for (const [kind, group] of [["slow-member", members], ["slow-site", sites]] as const) {
    if (group.length === 0) continue;
    const [slow, senders] = [group.map(({ slow }) => slow), group.flatMap(({ senders }) => senders)];
    const whose = senders.length > 0 ? `The sends of ${listed(senders)} are waiting` : "Sends may have to wait";
    yield warning(kind, `${whose} for ${listed(slow)}: ${remedyFor(slow, stats)}.`, slow);
  }
}

function remedyFor(slow: Blamed, { relay }: Stats): string {
  if (slow.every((one) => typeof one === "string")) return "look at the link, and at the handlers there";
  const remedy = slow.length > 1 ? "look at their handlers" : "look at its handlers";
  // A master that does not run `admin` cannot say that it waits for a site.
  const master = slow.some((one) => typeof one !== "string" && one.id === relay?.master);
  return master ? `${remedy}, and at the gateway's backlog for other sites` : remedy;
}

function* ofIncidents({ last }: EventLog, { droppedAtMs }: Sampler, sinceMs: number): Iterable<Problem> {
  for (const [reason, atMs] of droppedAtMs) {
    const explanation = atMs >= sinceMs && explainDrop(reason, "a peer");
    if (explanation) yield warning(reason, `${explanation[0].toUpperCase()}${explanation.slice(1)}.`);
  }
  for (const [kind, { atMs, message }] of last) if (atMs >= sinceMs) yield warning(kind, message.slice(0, 500));
}

function listed(blamed: readonly (Pick<Member, "name"> | string)[]): string {
  const distinct = [...new Set(blamed.map((one) => typeof one === "string" ? `the site ${one}` : one.name))];
  const more = distinct.length - MOST_NAMES;
  return distinct.slice(0, MOST_NAMES).join(", ") + (more > 0 ? ` and ${more} more` : "");
}
