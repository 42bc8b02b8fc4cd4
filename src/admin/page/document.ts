/** The status page. It is the same for everyone: its script fetches the data, and puts it in as text. */
import { readHex } from "../../wire/frame.ts";
import { CHARTS_SCRIPT } from "./charts.ts";
import { DIAGRAM_SCRIPT } from "./diagram.ts";
import { ELEMENTS_SCRIPT } from "./elements.ts";
import { PANELS_SCRIPT } from "./panels.ts";
import { POLLING_SCRIPT } from "./polling.ts";
import { STYLE } from "./style.ts";

const SCRIPT = [ELEMENTS_SCRIPT, CHARTS_SCRIPT, DIAGRAM_SCRIPT, PANELS_SCRIPT, POLLING_SCRIPT].join("");

const BODY = `
<noscript>This page needs JavaScript. The same facts are at /status.</noscript>
<form id="login" class="card" hidden>
  <h1>Muster</h1>
  <input autocomplete="username" value="admin" hidden>
  <label for="token">Admin token</label>
  <input id="token" type="password" autocomplete="current-password" required>
  <p id="refusal" role="alert"></p>
  <button>Open</button>
</form>
<p id="stale" class="problem error" role="alert" hidden></p>
<main id="dashboard" hidden>
  <header>
    <h1 id="cluster"></h1>
    <span id="health" role="status"></span>
    <span id="identity" class="dim"></span>
    <button id="leave" class="quiet" hidden>Forget token</button>
  </header>
  <div id="problems"></div>
  <div id="charts"></div>
  <div class="columns">
    <section class="card">
      <h2>Members <span id="view" class="dim"></span></h2>
      <div class="scroll">
        <table>
          <thead><tr><th>Name<th>Role<th>Address<th>Meta</thead>
          <tbody id="members"></tbody>
        </table>
      </div>
    </section>
    <section class="card"><h2>Sites and links</h2><div id="diagram"></div></section>
    <section class="card"><h2>View changes</h2><div class="scroll"><table><tbody id="changes"></table></div></section>
    <section class="card"><h2>Counters</h2><dl id="counters"></dl></section>
  </div>
  <details class="card"><summary>Settings</summary><pre id="settings"></pre></details>
</main>`;

/** The page, and the headers that let it run its own script and style and nothing else. */
export function renderPage(): { html: string; headers: Record<string, string> } {
  const nonce = readHex(crypto.getRandomValues(new Uint8Array(16)));
  const policy = [
    "default-src 'none'",
    `script-src 'nonce-${nonce}'`,
    `style-src 'nonce-${nonce}'`,
    "connect-src 'self'",
    "img-src data:",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",
  ];
  const html = `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Muster</title>
<link rel="icon" href="data:,">
<style nonce="${nonce}">${STYLE}</style>
${BODY}
<script type="module" nonce="${nonce}">${SCRIPT}</script>
</html>`;
  return { html, headers: { "content-security-policy": policy.join("; "), "referrer-policy": "no-referrer" } };
}
