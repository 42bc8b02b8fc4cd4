import { type ChildProcessWithoutNullStreams, execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { createInterface } from "node:readline";
import { executable, ROOT, type Runtime, spawnFile } from "../tests/support/runtimes.ts";
import { isProfiling, profileFlags } from "./profile.ts";
import type { Setup } from "./programs/child.ts";

/** Under node_modules, so that what is built there finds the dependencies. */
export const SCRATCH: string = join(ROOT, "node_modules/.cache/bench");
mkdirSync(SCRATCH, { recursive: true });

const ANSWER_LIMIT_MS = 120_000;
const running = new Set<ChildProcessWithoutNullStreams>();
const killAll = (): void => running.forEach((child) => child.kill("SIGKILL"));
process.on("exit", killAll);

/** Resolves when every process has ended. One that has not within the limit is killed. */
export async function allEnded(): Promise<void> {
  const timer = setTimeout(killAll, ANSWER_LIMIT_MS);
  await Promise.all([...running].map((child) => once(child, "exit")));
  clearTimeout(timer);
}

/** One contestant's process, which answers each command with a line of JSON. */
export class Player {
  readonly child: ChildProcessWithoutNullStreams;
  readonly #lines: AsyncIterator<string>;

  constructor(child: ChildProcessWithoutNullStreams) {
    this.child = child;
    this.#lines = createInterface(child.stdout)[Symbol.asyncIterator]();
    child.stderr.on("data", (text) => process.stderr.write(text));
    Player.endWithUs(child);
  }

  static endWithUs(child: ChildProcessWithoutNullStreams): void {
    running.add(child.on("exit", () => running.delete(child)));
  }

  /** The most memory that it has had resident, in MB. Only Linux tells. */
  get peakMb(): number {
    if (process.platform !== "linux") return NaN;
    return Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${this.child.pid}/status`, "utf8"))![1]) * 1024 / 1e6;
  }

  /** The CPU time of its living threads, in µs. Only Linux tells. */
  get cpuUs(): number {
    if (process.platform !== "linux") return NaN;
    const folder = `/proc/${this.child.pid}/task`;
    return readdirSync(folder).reduce((sum, thread) => sum + runNsOf(`${folder}/${thread}`), 0) / 1000;
  }

  async ask<T>(command: string, argument?: unknown, limitMs: number = ANSWER_LIMIT_MS): Promise<T> {
    const timer = setTimeout(() => this.child.kill("SIGKILL"), limitMs);
    this.child.stdin.write(`${JSON.stringify([command, argument])}\n`);
    const { value, done } = await this.#lines.next();
    clearTimeout(timer);
    if (done) throw new Error(`${this.child.spawnargs.slice(-2).join(" ")} ended without an answer to "${command}"`);
    return JSON.parse(value);
  }
}

function runNsOf(thread: string): number {
  try {
    return parseInt(readFileSync(`${thread}/schedstat`, "utf8"));
  } catch {
    // It has just ended.
    return 0;
  }
}

/** Starts one process of a contestant. */
export type Launcher = (runtime: Runtime, setup: Setup) => ChildProcessWithoutNullStreams;

/** The launcher for a file of bench/programs. */
export function program(name: string): Launcher {
  const file = join(ROOT, `bench/programs/${name}.ts`);
  return (runtime, setup) => {
    const own = profileFlags();
    if (runtime === "node") return spawn(executable(runtime), [...own, built(name, file), JSON.stringify(setup)]);
    const flags = {
      deno: ["--allow-env", "--allow-sys", `--allow-read=${SCRATCH}`, `--allow-write=${SCRATCH}`, ...own],
      bun: own,
    };
    return spawnFile(runtime, file, [JSON.stringify(setup)], { flags });
  };
}

const builds = new Set<string>();

/** Node's users run the built package. A TypeScript loader would add a thread and some 40 MB to every process. */
function built(name: string, file: string): string {
  const folder = join(SCRATCH, name);
  const flags = ["--no-config", "--no-dts", "--log-level=error", "--deps.skipNodeModulesBundle", "--out-dir", folder];
  if (!builds.has(name)) {
    execFileSync(join(ROOT, "node_modules/.bin/tsdown"), [file, ...flags], { cwd: ROOT, stdio: "pipe" });
  }
  builds.add(name);
  return join(folder, `${name}.mjs`);
}

/** The processes of one contestant, connected to each other. */
export class Team {
  readonly players: readonly Player[];

  constructor(players: readonly Player[]) {
    this.players = players;
  }

  static async start(launch: Launcher, runtime: Runtime, setup: Omit<Setup, "index">): Promise<Team> {
    const players = Array.from(
      { length: setup.members },
      (_, index) => new Player(launch(runtime, { ...setup, index })),
    );
    const team = new Team(players);
    // All have loaded before the first connects, so that a join is not timed against another's start-up.
    await team.ask("usage");
    const addresses: string[] = [];
    for (const player of players) addresses.push(await player.ask("open", addresses));
    await team.ask("link", addresses);
    return team;
  }

  /** A broker is not counted. */
  get cpuUs(): number {
    return this.players.reduce((sum, { cpuUs }) => sum + cpuUs, 0);
  }

  ask<T>(command: string, argument?: unknown): Promise<T[]> {
    return Promise.all(this.players.map((player) => player.ask<T>(command, argument)));
  }

  stop(): void {
    for (const { child } of this.players) {
      // Only a process that ends by itself writes its profile.
      if (isProfiling()) child.stdin.end();
      else child.kill("SIGKILL");
    }
  }
}
