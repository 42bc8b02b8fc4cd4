/** Runs command lines in this process, on a simulated host, and keeps what they print. */
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { PassThrough, Writable } from "node:stream";
import { disk as realDisk } from "../../adapters/config_sources.ts";
import { runtimeAdapter } from "../../adapters/detect.ts";
import { run } from "../../cli/program.ts";
import type { Adapter } from "../../src/base/adapter.ts";
import type { Disk } from "../../src/config/source.ts";
import type { Host, Simulator } from "../../src/testing/mod.ts";

export class Screen extends Writable {
  text = "";
  isTTY = false;
  /** While set, nothing is read. */
  #blocked: (() => void)[] | undefined;

  get lines(): string[] {
    return this.text.split("\n").slice(0, -1);
  }

  get values() {
    return this.lines.map((line) => JSON.parse(line));
  }

  /** Resolves once the text holds `expected`. */
  async shows(expected: string): Promise<void> {
    while (!this.text.includes(expected)) await once(this, "written");
  }

  /** Stops reading, and returns the function that goes on. */
  block(): () => void {
    const blocked = this.#blocked = [] as (() => void)[];
    return () => {
      this.#blocked = undefined;
      blocked.forEach((done) => done());
    };
  }

  override _write(chunk: Uint8Array, _encoding: string, done: () => void): void {
    this.text += new TextDecoder().decode(chunk);
    this.emit("written");
    if (this.#blocked) this.#blocked.push(done);
    else done();
  }
}

export interface ShellOptions {
  readonly env?: Record<string, string>;
  readonly disk?: Disk;
  readonly terminal?: boolean;
  readonly input?: string | Uint8Array;
}

export function launch(adapter: Adapter, args: string[], options: ShellOptions = {}) {
  const { env = {}, disk = realDisk, terminal = false, input } = options;
  const [stdout, stderr, stdin, stop] = [new Screen(), new Screen(), new PassThrough(), new AbortController()];
  stdout.isTTY = stderr.isTTY = terminal;
  if (input !== undefined) stdin.end(input);
  const host = { stdin: () => stdin, stdout, stderr, environment: () => env, disk, adapter, signal: stop.signal };
  const finished = run(args, host).then((code) => ({ code, stdout, stderr }));
  return { stdout, stderr, stdin, finished, interrupt: () => stop.abort() };
}

/** Runs a command that needs no cluster to its end. */
export async function local(args: string[], options?: ShellOptions) {
  return await launch(await runtimeAdapter(), args, options).finished;
}

/** Starts a command with the variables of a member of the cluster "test", whose first host is its seed. */
export function start(sim: Simulator, args: string[], options: ShellOptions & { host?: Host } = {}) {
  const { host = sim.host() } = options;
  const env = {
    MUSTER_CLUSTER: "test",
    MUSTER_BIND: `${host.ip}:7800`,
    MUSTER_SEEDS: "10.0.0.1:7800",
    MUSTER_INSECURE: "true",
    ...options.env,
  };
  return { ...launch(host.adapter, args, { ...options, env }), host };
}

export function muster(...[sim, ...rest]: Parameters<typeof start>) {
  return sim.run(start(sim, ...rest).finished);
}

export async function inFolder(work: (folder: string) => Promise<void>): Promise<void> {
  const folder = mkdtempSync(join(tmpdir(), "muster-cli-"));
  try {
    await work(folder);
  } finally {
    rmSync(folder, { recursive: true });
  }
}
