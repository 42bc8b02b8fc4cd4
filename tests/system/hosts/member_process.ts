import { type ChildProcessWithoutNullStreams, execFileSync } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import process from "node:process";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import type { MemberHistory, ViewRecord } from "../../../src/testing/mod.ts";
import { executable, type RunOptions, type Runtime, spawnFile } from "../../support/runtimes.ts";
import type { Commands, Line, Setup } from "./member.ts";

const PROGRAM = fileURLToPath(new URL("member.ts", import.meta.url));
const ANSWER_MS = 60_000;

let bundle: string | undefined;

/** Node gets the program as one file of JavaScript, since loading the source would cost it a second at each start. */
function programFor(runtime: Runtime): string {
  if (runtime !== "node") return PROGRAM;
  if (bundle) return bundle;
  const folder = mkdtempSync(join(tmpdir(), "muster-member-"));
  process.on("exit", () => rmSync(folder, { recursive: true }));
  bundle = join(folder, "member.mjs");
  execFileSync(executable("bun"), ["build", PROGRAM, "--target=node", `--outfile=${bundle}`]);
  return bundle;
}

/** The parent's handle on one run of member.ts, and the history that it has printed so far. */
export class MemberProcess {
  readonly runtime: Runtime;
  readonly name: string;
  /** From its first view on. */
  history: MemberHistory | undefined;
  address = "";
  readonly views: ViewRecord[] = [];
  /** Its warnings and errors. */
  readonly logs: string[] = [];
  stderr = "";
  /** The exit code or signal, once the process has ended and all that it printed has been read. */
  ending: number | string | undefined;
  /** Whether it was told to end. */
  dismissed = false;
  killed = false;
  readonly ended: Promise<void>;
  readonly #child: ChildProcessWithoutNullStreams;
  readonly #delivered = new Map<string, number>();
  readonly #asked = new Map<number, (answer: { value?: unknown; error?: string }) => void>();
  #tickets = 0;

  /** `changed` is called whenever there is news. */
  constructor(runtime: Runtime, setup: Setup & { name: string }, options: RunOptions, changed: () => void) {
    this.runtime = runtime;
    this.name = setup.name;
    const child = this.#child = spawnFile(runtime, programFor(runtime), [JSON.stringify(setup)], options);
    child.stdin.on("error", () => {});
    child.stderr.setEncoding("utf8").on("data", (text) => this.stderr += text);
    createInterface(child.stdout).on("line", (text) => {
      // A kill can cut the last line short, and then nothing in it had taken effect.
      if (this.dismissed && !text.endsWith("}]")) return;
      for (const line of JSON.parse(text)) this.#read(line);
      changed();
    });
    this.ended = new Promise((resolve) => {
      child.on("error", (error) => this.stderr += error.message).on("close", (code, signal) => {
        this.ending = code ?? signal!;
        for (const answer of this.#asked.values()) answer({ error: `it ended with ${this.ending}\n${this.stderr}` });
        resolve();
        changed();
      });
    });
  }

  get id(): string {
    return this.history!.id;
  }

  get pid(): number {
    return this.#child.pid!;
  }

  get view(): ViewRecord | undefined {
    return this.views.at(-1);
  }

  /** How many of `sender`'s messages it has delivered. */
  deliveredFrom(sender: MemberProcess): number {
    return this.#delivered.get(sender.id) ?? 0;
  }

  /** Runs one of member.ts's commands. */
  ask<Name extends keyof Commands>(
    name: Name,
    ...args: Parameters<Commands[Name]>
  ): Promise<Awaited<ReturnType<Commands[Name]>>> {
    const ticket = this.#tickets++;
    return new Promise((resolve, reject) => {
      const timer = setTimeout(() => answer({ error: `no answer in ${ANSWER_MS} ms` }), ANSWER_MS);
      const answer = ({ value, error }: { value?: unknown; error?: string }) => {
        clearTimeout(timer);
        this.#asked.delete(ticket);
        if (error) reject(new Error(`${this.name} failed to ${name}: ${error}`));
        else resolve(value as never);
      };
      this.#asked.set(ticket, answer);
      if (this.ending === undefined) this.#child.stdin.write(`${JSON.stringify([ticket, name, ...args])}\n`);
      else answer({ error: `it had ended with ${this.ending}\n${this.stderr}` });
    });
  }

  /** SIGSTOP. */
  stall(): void {
    this.#child.kill("SIGSTOP");
  }

  /** SIGCONT. */
  resume(): void {
    this.#child.kill("SIGCONT");
  }

  /** SIGKILL. */
  kill(): Promise<void> {
    if (!this.dismissed && this.history) this.history.fate = "crashed";
    this.dismissed = this.killed = true;
    this.#child.kill("SIGKILL");
    return this.ended;
  }

  /** Closes the channel and the input. Nothing else is done to end the process. */
  async close(): Promise<void> {
    this.dismissed = true;
    const fate = await this.ask("close");
    if (fate) this.history!.fate = fate;
    this.#child.stdin.end();
  }

  toString(): string {
    const views = this.views.slice(-6).map(({ seq, members }) => `${seq}:[${members.map((id) => id.slice(0, 4))}]`);
    const state = this.ending === undefined ? "running" : `ended with ${this.ending}`;
    const title = `${this.name}/${this.history?.id.slice(0, 4)} at ${this.address}, ${state}, views ${views.join(" ")}`;
    return [title, ...this.logs.slice(-5), this.stderr].filter(Boolean).join("\n    ");
  }

  #read(line: Line): void {
    if (line.kind === "answer") return this.#asked.get(line.ticket)?.(line);
    if (line.kind === "log") return void this.logs.push(line.text);
    if (line.kind === "self") {
      this.address = line.address;
      this.history = { id: line.id, name: line.name, fate: this.dismissed ? "crashed" : "running", events: [] };
      return;
    }
    if (line.kind === "view") this.views.push(line);
    if (line.kind === "deliver") this.#delivered.set(line.from, (this.#delivered.get(line.from) ?? 0) + 1);
    this.history!.events.push(line);
  }
}
