/** Browser code: gets the token, and fetches the data once a second. */
export const POLLING_SCRIPT: string = String.raw`
const MOST_SAMPLES = 300;
const base = location.origin + location.pathname.replace(/\/*$/, "/");
const storageKey = "muster " + base;
let token = "";
let samples = [];
let shown;
let round = 0;

// A browser may deny storage. The token then lasts until the page is reloaded.
function withStorage(use) {
  try {
    return use(sessionStorage);
  } catch {
    return null;
  }
}

function setToken(text) {
  token = text.trim();
  withStorage((storage) => token ? storage.setItem(storageKey, token) : storage.removeItem(storageKey));
  poll(++round);
}

// The part of an address after # reaches no server and no log, and is taken out of the history here.
function takeLinkedToken() {
  const linked = /^#token=(.+)$/.exec(location.hash)?.[1];
  if (linked) history.replaceState(null, "", location.pathname + location.search);
  return linked?.replace(/%([0-7][0-9a-f])/gi, (_, code) => String.fromCharCode(parseInt(code, 16)));
}

async function get(route) {
  if (/[^!-~]/.test(token)) throw "refused";
  const headers = token ? { authorization: "Bearer " + token } : {};
  const response = await fetch(base + route, { headers, signal: AbortSignal.timeout(4000) });
  if (response.status === 401) throw "refused";
  if (!response.ok) throw new Error("HTTP " + response.status);
  return await response.json();
}

function showOnly(id) {
  for (const other of ["login", "dashboard"]) byId(other).hidden = other !== id;
  byId("stale").hidden = true;
  byId("leave").hidden = !token;
}

async function poll(ownRound) {
  try {
    const status = await get("status");
    // Another process may answer now, after a restart or behind a load balancer.
    const kept = status.self?.id === shown?.self?.id ? samples : [];
    const added = await get("history?after=" + (kept.at(-1)?.seq ?? 0));
    if (ownRound !== round) return;
    samples = [...kept, ...added].slice(-MOST_SAMPLES);
    shown = status;
    for (const show of [showHeading, showMembers, showDiagram, showChanges, showCounters]) show(status);
    showCharts(samples, status);
    showOnly("dashboard");
  } catch (failure) {
    if (ownRound !== round) return;
    if (failure === "refused") return askForToken();
    const age = shown ? " What follows is from " + clock(shown.time) + "." : "";
    fill("stale", "This member does not answer (" + failure.message + ")." + age);
    byId("stale").hidden = false;
    document.title = "No answer · Muster";
  }
  setTimeout(() => ownRound === round && poll(ownRound), 1000);
}

function askForToken() {
  document.title = "Muster";
  fill("refusal", token && "That token was refused.");
  withStorage((storage) => storage.removeItem(storageKey));
  showOnly("login");
  byId("token").focus();
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(byId("token").value);
  event.target.reset();
});
byId("leave").addEventListener("click", () => setToken(""));
addEventListener("hashchange", () => setToken(takeLinkedToken() ?? token));
setToken(takeLinkedToken() ?? withStorage((storage) => storage.getItem(storageKey)) ?? "");
`;
