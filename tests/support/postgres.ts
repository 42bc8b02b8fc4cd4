/** A PostgreSQL server of the caller's own, in a temporary folder and on a free port of loopback. */
import { type ChildProcess, execFile, execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { chownSync, existsSync, mkdtempSync, readdirSync, rmSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import process from "node:process";
import { promisify } from "node:util";
import { findProgram } from "./programs.ts";

const DEBIAN = "/usr/lib/postgresql";
const INITDB = findProgram("initdb") ??
  (existsSync(DEBIAN) ? readdirSync(DEBIAN) : []).map((version) => join(DEBIAN, version, "bin/initdb")).find(
    existsSync,
  );

/** A test's `skip` option. */
export const WITHOUT_POSTGRES: string | false = INITDB === undefined && "needs PostgreSQL";

export interface Postgres {
  readonly url: string;
  /** Ends the server with no checkpoint, as a crash does. */
  crash(): Promise<void>;
  /** Starts it again, and resolves once it has recovered. */
  start(): Promise<void>;
  close(): Promise<void>;
}

/** Below the ports that the system hands out, so that no other test gets it while the server is down. */
async function freePort(): Promise<number> {
  for (let port = 20_000 + process.pid % 10_000;; port++) {
    const probe = createServer().listen(port, "127.0.0.1");
    const failure = await once(probe, "listening").then(() => undefined, (error) => error);
    if (failure?.code === "EADDRINUSE") continue;
    if (failure) throw failure;
    await once(probe.close(), "close");
    return port;
  }
}

export async function startPostgres(settings: Readonly<Record<string, string>> = {}): Promise<Postgres> {
  const folder = mkdtempSync(join(tmpdir(), "muster-postgres-"));
  // It refuses to run as root.
  const idOf = (flag: string) => Number(execFileSync("id", [flag, "nobody"]));
  const user = process.getuid!() === 0 ? { uid: idOf("-u"), gid: idOf("-g") } : undefined;
  if (user) chownSync(folder, user.uid, user.gid);
  const options = { ...user, cwd: folder, env: { PATH: process.env.PATH, LC_ALL: "C" } };
  await promisify(execFile)(INITDB!, ["-D", folder, "-U", "muster", "-A", "trust", "-E", "UTF8", "--no-sync"], options);
  const port = await freePort();
  const all = { listen_addresses: "127.0.0.1", port, unix_socket_directories: "", shared_buffers: "16MB", ...settings };
  const args = ["-D", folder, ...Object.entries(all).flatMap(([name, value]) => ["-c", `${name}=${value}`])];
  let server: ChildProcess | undefined;

  const start = () =>
    new Promise<void>((resolve, reject) => {
      let log = "";
      server = spawn(join(dirname(INITDB!), "postgres"), args, { ...options, stdio: ["ignore", "ignore", "pipe"] });
      server.on("error", reject).on("close", () => reject(new Error(`PostgreSQL did not start: ${log}`)));
      server.stderr!.on("data", (text) => {
        log = log.slice(-4000) + text;
        if (log.includes("ready to accept connections")) resolve();
      });
    });
  const crash = async () => {
    if (server?.kill("SIGQUIT")) await once(server, "close");
    server = undefined;
  };
  const close = async () => {
    await crash();
    rmSync(folder, { recursive: true, force: true });
  };
  await start().catch((error) => close().then(() => Promise.reject(error)));
  return { url: `postgres://muster@127.0.0.1:${port}/postgres`, crash, start, close };
}
