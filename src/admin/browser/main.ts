/**
 * The status page's script: fetches the data once a second, and hands it to the panels.
 *
 * This folder runs in the browser, and imports only types from outside. `npm run page` bundles it into ../page_text.ts.
 */
import type { Sample } from "../sampler.ts";
import type { AdminStatus } from "../status.ts";
import { showCharts } from "./charts.ts";
import { showDiagram } from "./diagram.ts";
import { byId, fill } from "./elements.ts";
import { showMembers } from "./members.ts";
import { showActors, showBlocks, showChanges, showCounters, showDiscards, showHeading, showHealth } from "./panels.ts";
import { BASE, storedToken, storeToken, takeLinkedToken } from "./token.ts";
import { timeOfDay } from "./words.ts";

const MOST_SAMPLES = 300;
const INTERVAL_MS = 1000;
const ANSWER_MS = 4000;
const PANELS = [showHeading, showMembers, showDiagram, showBlocks, showActors, showChanges, showDiscards, showCounters];

class TokenRefused extends Error {}

/** Aborts when the token changes or is forgotten, so that no late answer is shown. */
let polling = new AbortController();

async function get<T>(route: string, token: string): Promise<T> {
  if (/[^!-~]/.test(token)) throw new TokenRefused();
  // Without a token of ours, a proxy in front may add one.
  const headers: HeadersInit = token ? { authorization: `Bearer ${token}` } : {};
  const response = await fetch(BASE + route, { headers, signal: AbortSignal.timeout(ANSWER_MS) });
  if (response.status === 401) throw new TokenRefused();
  if (!response.ok) throw new Error(`HTTP ${response.status}`);
  return await response.json();
}

async function poll(token: string): Promise<void> {
  polling.abort();
  const { signal } = polling = new AbortController();
  let samples: Sample[] = [];
  let shown: AdminStatus | undefined;
  storeToken(token);
  byId("forget").hidden = !token;
  while (!signal.aborted) {
    try {
      const status = await get<AdminStatus>("status", token);
      // Another process may answer now, after a restart or behind a load balancer.
      const kept = status.self?.id === shown?.self?.id ? samples : [];
      const added = await get<Sample[]>(`history?after=${kept.at(-1)?.seq ?? 0}`, token);
      if (signal.aborted) return;
      samples = [...kept, ...added].slice(-MOST_SAMPLES);
      shown = status;
      for (const show of PANELS) show(status);
      showCharts(samples, status);
      showOnly("top", "dashboard");
    } catch (failure) {
      if (signal.aborted) return;
      if (failure instanceof TokenRefused) return askForToken(token && "That token was refused.");
      showStale(failure as Error, shown);
    }
    await new Promise((resolve) => setTimeout(resolve, INTERVAL_MS));
  }
}

function showOnly(...ids: string[]): void {
  for (const id of ["login", "top", "stale", "dashboard"]) byId(id).hidden = !ids.includes(id);
}

function showStale({ message }: Error, shown: AdminStatus | undefined): void {
  showHealth("stale", shown?.cluster);
  fill(
    "stale",
    `This member does not answer (${message}).`,
    shown && ` What follows is from ${timeOfDay(shown.time)}.`,
  );
  showOnly("top", "stale", ...shown ? ["dashboard"] : []);
}

/** Needs no answer from the member, which may be down. */
function askForToken(refusal: string): void {
  polling.abort();
  storeToken("");
  document.title = "Muster";
  fill("refusal", refusal);
  showOnly("login");
  byId("token").focus();
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  poll((byId("token") as HTMLInputElement).value.trim());
  (event.target as HTMLFormElement).reset();
});
byId("forget").addEventListener("click", () => askForToken(""));
addEventListener("hashchange", () => {
  const linked = takeLinkedToken();
  if (linked) poll(linked);
});
poll(takeLinkedToken() ?? storedToken());
