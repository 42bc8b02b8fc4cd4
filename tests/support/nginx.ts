/** Debian's nginx on a free port, with its defaults: it buffers bodies, and limits a request's to 1 MB. */
import { spawn } from "node:child_process";
import { once } from "node:events";
import { chmodSync, existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { type AddressInfo, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import type { TestContext } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { findProgram } from "./programs.ts";

export interface Nginx {
  readonly url: string;
  /** Each request so far, as its path and status: `/relay/push 200`. */
  log(): string[];
}

/** Balances each of `paths` over the `upstreams`, whose roots they stand for. It stops when the test ends. */
export async function startNginx(
  t: TestContext,
  paths: readonly string[],
  upstreams: readonly string[],
  directives = "",
): Promise<Nginx> {
  const folder = mkdtempSync(join(tmpdir(), "muster-nginx-"));
  // Started by root, its workers run as nobody.
  chmodSync(folder, 0o755);
  const probe = createServer().listen(0, "127.0.0.1");
  await once(probe, "listening");
  const { port } = probe.address() as AddressInfo;
  await once(probe.close(), "close");
  const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((kind) => `${kind}_temp_path ${kind};`);
  writeFileSync(
    join(folder, "nginx.conf"),
    `daemon off; pid nginx.pid; events {}
    http {
      ${temporary.join(" ")}
      log_format brief "$uri $status"; access_log access.log brief;
      upstream gateways { ${upstreams.map((url) => `server ${new URL(url).host};`).join(" ")} }
      server {
        listen 127.0.0.1:${port};
        ${paths.map((path) => `location ${path}/ { proxy_pass http://gateways/; ${directives} }`).join("\n")}
      }
    }`,
  );
  const args = ["-p", folder, "-c", "nginx.conf", "-e", "error.log"];
  const child = spawn(findProgram("nginx")!, args, { stdio: "ignore" });
  const ended = once(child, "close");
  t.after(async () => {
    child.kill();
    await ended;
    rmSync(folder, { recursive: true, force: true });
  });
  // It writes that file once it listens.
  while (!existsSync(join(folder, "nginx.pid"))) {
    if (child.exitCode !== null) throw new Error(readFileSync(join(folder, "error.log"), "utf8"));
    await sleep(10);
  }
  return { url: `http://127.0.0.1:${port}`, log: () => readFileSync(join(folder, "access.log"), "utf8").split("\n") };
}
