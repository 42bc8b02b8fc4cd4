/** Fills the heading, the problems and the tables from `/status`. */
import type { SiteStats } from "../../api/sites.ts";
import type { AdminStatus, BlockStatus, Cause } from "../status.ts";
import { byId, type Content, fill, html, tag, visible } from "./elements.ts";
import { bytes, count, listed, plural, timeOfDay } from "./words.ts";

const HEALTH = { well: "Healthy", warning: "Needs a look", error: "Unwell", stale: "No answer" };

export function showHealth(health: keyof typeof HEALTH, cluster: string | undefined): void {
  document.title = visible([HEALTH[health], cluster, "Muster"].filter(Boolean).join(" · "));
  fill("cluster", cluster ?? "Muster");
  fill("health", html("span", `pill ${health}`, HEALTH[health]));
}

export function showHeading({ cluster, self, settings, problems }: AdminStatus): void {
  const { transport, version, runtime } = settings;
  showHealth(problems[0]?.severity ?? "well", cluster);
  fill("identity", [
    self && `Seen from ${self.name} · `,
    `${transport.name.toUpperCase()} with ${transport.protection.join(" and ") || "no protection"} · `,
    `Muster ${version}${runtime ? ` on ${runtime}` : ""}`,
  ]);
  fill("problems", problems.map(({ severity, message }) => html("p", `problem ${severity}`, message)));
}

export function showChanges({ changes }: AdminStatus): void {
  const rows = changes.map(({ time, seq, size, primary, causes }) => {
    return html("tr", "", [
      html("td", "code dim", timeOfDay(time)),
      html("td", "brief dim", `#${seq}`),
      html("td", "wide", causes.map((cause) => html("div", "", describeCause(cause))), !primary && tag("no quorum")),
      html("td", "brief dim optional", plural(size, "member")),
    ]);
  });
  fill("changes", rows);
}

function describeCause({ kind, members, evictedBy }: Cause): Content {
  if (evictedBy === undefined) return [tag(kind), listed(members)];
  return [tag("evicted"), listed(members), html("span", "dim", ` by ${evictedBy}`)];
}

export function showBlocks({ blocks: { counts, listed }, ready }: AdminStatus): void {
  const total = Object.values(counts).reduce((sum, count) => sum + count);
  const rows = listed.map((block) => {
    const name = nameOf(block.kind, block.name, block.scope);
    return html("tr", "", html("td", "half", name), html("td", "", describeBlock(block, ready)));
  });
  fill("blocks", rows);
  fill("unlisted", total > listed.length && `${listed.length} of ${plural(total, "block")}`);
  byId("blocks-card").hidden = total === 0;
}

function describeBlock(
  { kind, entries = 0, bytes: size = 0, value, holder, held = 0, waiting }: BlockStatus,
  ready: boolean,
): Content {
  if (kind === "counter") return value?.toLocaleString("en");
  if (kind === "map") return [plural(entries, "key"), html("span", "dim", `, ${bytes(size)}`)];
  if (!ready) return html("span", "dim", "not known here");
  const line = !!waiting && html("span", "dim brief", ` +${waiting} in line`);
  if (kind === "lock-manager") return [`${plural(held, "lock")} held`, line];
  const [taken, free] = kind === "lock" ? ["held by", "free"] : ["led by", "no leader"];
  return [holder ? `${taken} ${holder.name}` : free, line];
}

export function showActors({ actors: kinds }: AdminStatus): void {
  const rows = kinds.map(({ name, scope, actors, shards, hosts, queued, waiting }) => {
    const share = shards > 0 ? `, ${Math.round(shards / 2.56)}% of the keys, ` : " here, ";
    return html("tr", "", [
      html("td", "half", nameOf("actors", name, scope)),
      html("td", "", [
        plural(actors, "actor"),
        html("span", "dim", share + plural(hosts, "host")),
        queued + waiting > 0 && html("span", "dim brief", ` +${plural(queued + waiting, "call")} in line`),
      ]),
    ]);
  });
  fill("actors", rows);
  byId("actors-card").hidden = kinds.length === 0;
}

function nameOf(kind: string, name: string, scope: string): Content {
  return [tag(kind), name, scope && html("span", "dim", ` in ${scope}`)];
}

export function showDiscards({ discards }: AdminStatus): void {
  const rows = discards.map(({ time, state, block, scope, updates, keyCount }) => {
    return html("tr", "", [
      html("td", "code dim", timeOfDay(time)),
      html("td", "wide", nameOf(block ?? "state", state, scope)),
      html("td", "brief", keyCount > 0 ? plural(keyCount, "key") : plural(updates, "update")),
    ]);
  });
  fill("discards", rows);
  byId("discards-card").hidden = discards.length === 0;
}

export function showCounters({ stats, settings }: AdminStatus): void {
  const { sent, received, repairs, drops, views, suspicions, queues, relay } = stats;
  const sites = Object.values(relay?.sites ?? {});
  const overSites = (read: (site: SiteStats) => number) => sites.reduce((sum, site) => sum + read(site), 0);
  const counters = [
    ["Messages sent", count(sent.messages)],
    ["Messages received", count(received.messages)],
    ["Views", count(views)],
    ["Suspicions", count(suspicions)],
    ["Repairs asked for", count(repairs.requested)],
    ["Repairs sent", count(repairs.sent)],
    ["Unacknowledged", bytes(queues.unackedBytes)],
    ["Calls waiting", count(queues.pendingCalls)],
    ...sites.length === 0 ? [] : [
      ["Sent to sites", bytes(overSites((site) => site.sentBytes))],
      ["Received from sites", bytes(overSites((site) => site.receivedBytes))],
      ["Backlog for sites", bytes(overSites((site) => site.backlogBytes))],
      ["Given up for sites", count(overSites((site) => site.undelivered))],
    ],
    ...Object.entries(drops).map(([reason, drops]) => [`Dropped: ${reason}`, count(drops)]),
  ];
  fill("counters", counters.map(([label, value]) => html("div", "", html("dt", "dim", label), html("dd", "", value))));
  fill("settings", JSON.stringify(settings, null, 2));
}
