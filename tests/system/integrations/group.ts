/** Real processes that each run a host library on Muster, and are driven from the test. `member.ts` is their side. */
import type { TestContext } from "node:test";
import { type Runtime, RUNTIMES, spawnFile } from "../../support/runtimes.ts";
import { Terminal } from "../terminal.ts";

const WAIT_MS = 60_000;
/** Hosts read the environment, and some their own package.json. Sessions are saved in a folder. */
const flags = {
  deno: ["--allow-env", "--allow-read", "--allow-write", "--allow-sys", "--import-map=tests/support/import_map.json"],
};

export class Instance {
  readonly runtime: Runtime;
  readonly terminal: Terminal;
  /** Of its member. */
  address = "";
  /** Of its HTTP server. */
  url = "";
  #asked = 0;

  constructor(runtime: Runtime, terminal: Terminal) {
    this.runtime = runtime;
    this.terminal = terminal;
  }

  /** Runs one of the program's commands, with JSON in and out. Several may be under way. */
  async ask<T = unknown>(command: string, argument?: unknown): Promise<T> {
    const tag = `Answer ${++this.#asked} `;
    await this.terminal.type(JSON.stringify([this.#asked, command, argument])).prints(tag);
    const { value, error } = JSON.parse(this.terminal.lines.find((line) => line.startsWith(tag))!.slice(tag.length));
    if (error) throw new Error(`"${command}" failed under ${this.runtime}: ${error}`);
    return value;
  }

  async kill(): Promise<void> {
    await this.terminal.kill("SIGKILL");
  }
}

/**
 * Starts `program` once under each of `runtimes`, and resolves when all are in one view. They end with the test.
 * `settings` reach each as `setup.settings`.
 */
export async function startGroup(
  t: TestContext,
  program: URL,
  { runtimes = RUNTIMES, settings }: { runtimes?: readonly Runtime[]; settings?: unknown } = {},
): Promise<Instance[]> {
  const instances = runtimes.map((runtime, index) => {
    const name = `${runtime}-${index}`;
    const terminal = new Terminal(name, spawnFile(runtime, program, [JSON.stringify({ name, settings })], { flags }));
    t.after(() => terminal.kill());
    return new Instance(runtime, terminal);
  });
  const addresses: string[] = [];
  for (const instance of instances) {
    Object.assign(instance, await instance.ask("start", addresses));
    addresses.push(instance.address);
  }
  await Promise.all(instances.map((instance) => instance.ask("members", instances.length)));
  return instances;
}

/** Waits for a condition. The limit only bounds a failure. */
export async function until(what: string, holds: () => unknown): Promise<void> {
  for (const deadline = Date.now() + WAIT_MS; !await holds();) {
    if (Date.now() > deadline) throw new Error(`Waited in vain for ${what}`);
    await new Promise((resolve) => setTimeout(resolve, 5));
  }
}
