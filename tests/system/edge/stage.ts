import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { join } from "node:path";
import type { TestContext } from "node:test";
import { build } from "esbuild";
import { firstLine, ROOT, type Runtime, spawnFile } from "../../support/runtimes.ts";

export const TOKEN = "web-0123456789";

/** Bundles a module for a platform without `node:`. An import of that would fail here. */
export async function bundle(path: string): Promise<string> {
  const options = { bundle: true, format: "esm", platform: "browser", write: false, logLevel: "silent" } as const;
  return (await build({ ...options, entryPoints: [join(ROOT, path)] })).outputFiles[0].text;
}

export async function startGateway(t: TestContext, runtime: Runtime, origin = "*", ...seeds: string[]) {
  const child = spawnFile(runtime, new URL("gateway.ts", import.meta.url), [TOKEN, origin, ...seeds]);
  t.after(() => child.kill("SIGKILL"));
  return { child, ...JSON.parse(await firstLine(child)) as { url: string; address: string } };
}

/** Waits until `condition` holds. The test's own timeout limits that. */
export async function until(t: TestContext, condition: () => unknown): Promise<void> {
  while (!await condition()) {
    t.signal.throwIfAborted();
    await new Promise((resolve) => setTimeout(resolve, 10));
  }
}

export function upTo(last: number): number[] {
  return Array.from({ length: last }, (_, i) => i + 1);
}

/** Serves a page that loads `script` as `edge`, and resolves with its origin. */
export async function servePage(t: TestContext, script: string): Promise<string> {
  const html = `<script type="module">import * as edge from "/edge.js"; globalThis.edge = edge;</script>`;
  const server = createServer(({ url }, response) => {
    const [body, type] = url === "/edge.js" ? [script, "text/javascript"] : [html, "text/html"];
    response.writeHead(200, { "content-type": `${type}; charset=utf-8` }).end(body);
  }).listen(0, "127.0.0.1");
  t.after(() => server.close().closeAllConnections());
  await once(server, "listening");
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
}
