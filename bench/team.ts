import type { ChildProcessWithoutNullStreams } from "node:child_process";
import { readFileSync } from "node:fs";
import process from "node:process";
import { createInterface } from "node:readline";
import { type Runtime, spawnFile } from "../tests/support/runtimes.ts";
import type { Setup } from "./programs/child.ts";

const ANSWER_LIMIT_MS = 120_000;
const running = new Set<ChildProcessWithoutNullStreams>();
process.on("exit", () => running.forEach((child) => child.kill("SIGKILL")));

/** One contestant's process, which answers each command with a line of JSON. */
export class Player {
  readonly child: ChildProcessWithoutNullStreams;
  readonly #lines: AsyncIterator<string>;

  constructor(child: ChildProcessWithoutNullStreams) {
    this.child = child;
    this.#lines = createInterface(child.stdout)[Symbol.asyncIterator]();
    child.stderr.on("data", (text) => process.stderr.write(text));
    running.add(child.on("exit", () => running.delete(child)));
  }

  /** The most memory that it has had resident, in MB. Only Linux tells. */
  get peakMb(): number {
    if (process.platform !== "linux") return NaN;
    return Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${this.child.pid}/status`, "utf8"))![1]) * 1024 / 1e6;
  }

  async ask<T>(command: string, argument?: unknown): Promise<T> {
    const timer = setTimeout(() => this.child.kill("SIGKILL"), ANSWER_LIMIT_MS);
    this.child.stdin.write(`${JSON.stringify([command, argument])}\n`);
    const { value, done } = await this.#lines.next();
    clearTimeout(timer);
    if (done) throw new Error(`${this.child.spawnargs.slice(-2).join(" ")} ended without an answer to "${command}"`);
    return JSON.parse(value);
  }
}

/** Starts one process of a contestant. */
export type Launcher = (runtime: Runtime, setup: Setup) => ChildProcessWithoutNullStreams;

/** The launcher for a file of bench/programs. */
export function program(name: string): Launcher {
  const file = new URL(`programs/${name}.ts`, import.meta.url);
  return (runtime, setup) => spawnFile(runtime, file, [JSON.stringify(setup)], { flags: { deno: ["--allow-env"] } });
}

/** The processes of one contestant, connected to each other. */
export class Team {
  readonly players: readonly Player[];

  private constructor(players: readonly Player[]) {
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

  ask<T>(command: string, argument?: unknown): Promise<T[]> {
    return Promise.all(this.players.map((player) => player.ask<T>(command, argument)));
  }

  stop(): void {
    for (const { child } of this.players) child.kill("SIGKILL");
  }
}
