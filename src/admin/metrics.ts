/** Prometheus's text format. Every label comes from the settings or from a fixed set, never from a member or a view. */
import type { RelayStats } from "../api/sites.ts";
import type { EventLog } from "./event_log.ts";
import type { ActorsStatus, AdminStatus } from "./status.ts";

type Labels = Readonly<Record<string, string | undefined>>;
type Series = readonly [labels: Labels, value: number | boolean];
/** A name that ends in `_total` is a counter's, and any other a gauge's. */
type Family = readonly [name: string, help: string, value: number | boolean | readonly Series[]];

/** The content type of {@link formatMetrics}. */
export const METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8";

/** Writes every metric. */
export function formatMetrics(status: AdminStatus, log: EventLog): string {
  const { relay } = status.stats;
  const families = [
    ...ofGroup(status, log),
    ...ofTraffic(status, log),
    ...ofActors(status.actors),
    ...relay ? ofRelay(relay) : [],
  ];
  return families.map(([name, help, value]) => {
    const series: readonly Series[] = typeof value === "object" ? value : [[{}, value]];
    return [
      `# HELP muster_${name} ${help}.\n`,
      `# TYPE muster_${name} ${name.endsWith("_total") ? "counter" : "gauge"}\n`,
      ...series.map(([labels, value]) => `muster_${name}${formatLabels(labels)} ${Number(value)}\n`),
    ].join("");
  }).join("");
}

function formatLabels(labels: Labels): string {
  const escape = (text: string) => text.replace(/[\\"]/g, "\\$&").replaceAll("\n", "\\n").replace(/\p{Cc}/gu, "\ufffd");
  const pairs = Object.entries(labels).flatMap(([name, value]) => value ? [`${name}="${escape(value)}"`] : []);
  return pairs.length > 0 ? `{${pairs.join(",")}}` : "";
}

function by<T>(
  label: string,
  table: Readonly<Record<string, T>>,
  read: (item: T) => number | boolean = Number,
): Series[] {
  return Object.entries(table).map(([key, item]): Series => [{ [label]: key }, read(item)]);
}

function ofGroup(account: AdminStatus, log: EventLog): Family[] {
  const { cluster, status, ready, self, view, stats, settings, problems, blocks, storage } = account;
  const { version, runtime, site, transport } = settings;
  const members = view?.members ?? [];
  const observers = members.filter(({ observer }) => observer).length;
  const count = (severity: string) => problems.filter((problem) => problem.severity === severity).length;
  return [
    ["info", "Facts about this member", [[{ version, runtime, cluster, site, transport: transport.name }, 1]]],
    ["connected", "Whether the channel is connected", status === "connected"],
    ["ready", "Whether the channel is connected and in a primary view", ready],
    ["coordinator", "Whether this member is the coordinator", self !== undefined && members[0]?.id === self.id],
    ["members", "Members in the view, observers aside", members.length - observers],
    ["slow_members", "Members that senders are known to wait for", members.filter(({ slow }) => slow).length],
    ["observers", "Observers in the view", observers],
    ["quorum", "Members that a primary view needs", view?.quorum ?? settings.quorum],
    ["view_sequence", "The number of the view, which members of one group agree on", view?.seq ?? 0],
    ["paused", "Whether a pause holds this member's sends", log.pausers.size > 0],
    ["problems", "What the status page lists", by("severity", { error: count("error"), warning: count("warning") })],
    ["views_total", "Views installed", stats.views],
    ["member_changes_total", "Members that came or went", by("cause", log.moves)],
    ["evictions_total", "Members that left because they were evicted", log.totals.evictions],
    ["suspicions_total", "Times that a member was suspected", stats.suspicions],
    ["blocks", "Blocks that this member has open", by("kind", blocks.counts)],
    ["map_entries", "Entries in all its maps", blocks.entries],
    ["map_bytes", "About how many bytes they take", blocks.bytes],
    ["stored_blocks", "Blocks and scopes that have a storage", storage.stored],
    ["storage_behind_blocks", "Those whose writes fail or are slow to reach it", storage.behind],
    ["storage_refusing_blocks", "Those that refuse writes for that", storage.refusing],
    ["storage_behind_seconds", "For how long the first of them has been behind", storage.behindMs / 1000],
    ["discards_total", "Times that a merge dropped updates of a state or block here", log.totals.discarded],
    ["discarded_updates_total", "Updates that merges have dropped here", log.totals.discardedUpdates],
    ["divergences_total", "Times that a block here differed from the group's copy", log.totals["state-diverged"]],
  ];
}

function ofTraffic({ stats, settings }: AdminStatus, { totals }: EventLog): Family[] {
  const { sent, received, repairs, drops, queues } = stats;
  const errors = totals.error + totals["state-diverged"];
  return [
    ["sent_messages_total", "Messages sent", sent.messages],
    ["received_messages_total", "Messages delivered", received.messages],
    ["sent_frames_total", "Frames sent, the protocol's own included", sent.frames],
    ["received_frames_total", "Frames received, the protocol's own included", received.frames],
    ["sent_bytes_total", "Bytes of frames sent", sent.bytes],
    ["received_bytes_total", "Bytes of frames received", received.bytes],
    ["repair_requests_total", "Requests for lost bundles", repairs.requested],
    ["resent_bundles_total", "Bundles sent again", repairs.sent],
    ["duplicate_bundles_total", "Bundles that arrived twice", repairs.duplicates],
    ["drops_total", "Input and output that was thrown away", by("reason", drops)],
    ["errors_total", "Failures that no promise was waiting for, such as a handler's", errors],
    ["invalid_messages_total", "Messages of an unknown type, or that failed their schema", totals.invalid],
    ["window_used_bytes", "Credit in use, summed over all windows", queues.windowBytes],
    ["window_limit_bytes", "The size of one window", settings.limits.windowBytes],
    ["waiting_sends", "Sends that wait for credit", queues.waitingSends],
    ["waiting_bytes", "Bytes that wait for credit", queues.waitingBytes],
    ["unacked_bytes", "Bytes sent and not yet received by all", queues.unackedBytes],
    ["held_bytes", "Bytes kept for repair, reassembly or their place in the order", queues.heldBytes],
    ["unconsumed_bytes", "Bytes that this member's handlers have not finished with", queues.unconsumedBytes],
    ["pending_calls", "Calls and acknowledged sends that wait for answers", queues.pendingCalls],
  ];
}

function ofActors(kinds: readonly ActorsStatus[]): Family[] {
  const each = (count: Exclude<keyof ActorsStatus, "name" | "scope">): Series[] =>
    kinds.map((kind) => [{ name: kind.name, scope: kind.scope }, kind[count]]);
  return kinds.length === 0 ? [] : [
    ["actors", "Actors in this member's memory", each("actors")],
    ["actor_hosts", "Members that host them", each("hosts")],
    ["actor_shards", "Shards that this member owns, of 256", each("shards")],
    ["actor_alarms", "Alarms that are set here", each("alarms")],
    ["actor_queued_calls", "Calls that wait here for a busy actor", each("queued")],
    ["actor_waiting_calls", "This member's calls that wait for their key's owner", each("waiting")],
    ["actor_calls_total", "Calls that this member's actors have taken", each("calls")],
    ["actor_starts_total", "Actors that have started here", each("starts")],
    ["actor_moves_total", "Actors that this member has handed over", each("moved")],
  ];
}

function ofRelay({ role, candidates, sites, links }: RelayStats): Family[] {
  return [
    ["site_master", "Whether this member is its site's gateway", role === "master"],
    ["site_gateways", "Members of this site that could be its gateway", candidates.length],
    ["site_behind", "Whether senders are held back for a site", by("site", sites, (site) => site.behind)],
    ["site_up", "Whether a site can be reached", by("site", sites, (site) => site.up)],
    ["site_backlog_bytes", "Bytes that a site has yet to acknowledge", by("site", sites, (site) => site.backlogBytes)],
    ["site_sent_bytes_total", "Bytes sent to a site", by("site", sites, (site) => site.sentBytes)],
    ["site_resent_bytes_total", "Bytes sent to a site again", by("site", sites, (site) => site.resentBytes)],
    ["site_received_bytes_total", "Bytes received from a site", by("site", sites, (site) => site.receivedBytes)],
    ["site_undelivered_total", "Messages given up for a site", by("site", sites, (site) => site.undelivered)],
    ["link_batches_total", "Batches sent over a link", by("link", links, (link) => link.batches)],
    ["link_failures_total", "Failed requests of a link", by("link", links, (link) => link.failures)],
    ["link_queued_bytes", "Bytes that wait for a link", by("link", links, (link) => link.queuedBytes)],
  ];
}
