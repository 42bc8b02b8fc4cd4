/** The status page. It is the same for everyone: its script fetches the data, and puts it in as text. */
import { readHex } from "../base/hex.ts";
import { BODY, SCRIPT, STYLE } from "./page_text.ts";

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
