/** Browser code: fills the heading, the problems and the tables from `/status`. */
export const PANELS_SCRIPT: string = String.raw`
const tag = (word) => html("span", "tag " + word.replace(" ", "-"), word);

function showHeading({ cluster, self, settings, problems }) {
  const severity = problems[0]?.severity ?? "well";
  const health = { well: "Healthy", warning: "Needs a look", error: "Unwell" }[severity];
  const protection = settings.transport.protection.join(" and ") || "no protection";
  document.title = visible([health, cluster, "Muster"].filter(Boolean).join(" · "));
  fill("cluster", cluster ?? "Muster");
  fill("health", html("span", "pill " + severity, health));
  fill("identity", [
    self && "seen from " + self.name,
    settings.transport.name.toUpperCase() + " with " + protection,
    "Muster " + settings.version + (settings.runtime ? " on " + settings.runtime : ""),
  ].filter(Boolean).join(" · "));
  fill("problems", problems.map(({ severity, message }) => html("p", "problem " + severity, message)));
}

function showMembers({ view, self }) {
  const voters = view?.members.filter(({ observer }) => !observer).length;
  fill("view", view && voters + " in view " + view.seq + (view.quorum > 0 ? ", quorum " + view.quorum : ""));
  fill("members", (view?.members ?? []).map(({ id, name, roles, suspected, address, meta }) =>
    html("tr", "",
      html("td", "name", html("b", "", name), id === self.id && html("span", "dim", " (this)")),
      html("td", "", [...roles, ...suspected ? ["suspected"] : []].map(tag)),
      html("td", "code", address),
      html("td", "dim", Object.entries(meta).map(([key, value]) =>
        shorten(key + "=" + (typeof value === "string" ? value : JSON.stringify(value)), 200)).join(" ")))));
}

function showChanges({ changes }) {
  fill("changes", changes.map(({ time, seq, size, primary, causes }) =>
    html("tr", "",
      html("td", "code dim", clock(time)),
      html("td", "brief", "view " + seq),
      html("td", "wide", causes.map(({ kind, members }) => html("div", "", tag(kind), members.join(", ")))),
      html("td", "brief dim", !primary && tag("no quorum"), plural(size, "member")))));
}

function showCounters({ stats: { sent, received, repairs, drops, views, suspicions, queues, relay }, settings }) {
  const sites = Object.values(relay?.sites ?? {});
  const overSites = (key) => sites.reduce((sum, site) => sum + site[key], 0);
  fill("counters", [
    ["Messages sent", count(sent.messages)],
    ["Messages received", count(received.messages)],
    ["Views", count(views)],
    ["Suspicions", count(suspicions)],
    ["Repairs asked for", count(repairs.requested)],
    ["Repairs sent", count(repairs.sent)],
    ["Unacknowledged", bytes(queues.unackedBytes)],
    ["Calls waiting", count(queues.pendingCalls)],
    ...sites.length === 0 ? [] : [
      ["Sent to sites", bytes(overSites("sentBytes"))],
      ["Received from sites", bytes(overSites("receivedBytes"))],
      ["Backlog for sites", bytes(overSites("backlogBytes"))],
      ["Given up for sites", count(overSites("undelivered"))],
    ],
    ...Object.entries(drops).map(([reason, drops]) => ["Dropped: " + reason, count(drops)]),
  ].map(([label, value]) => html("div", "", html("dt", "dim", label), html("dd", "", value))));
  fill("settings", JSON.stringify(settings, null, 2));
}
`;
