/** Starts a member on each runtime, kills all of them amid their writes, and checks what the next three start with. */
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { Random } from "../../../src/testing/random.ts";
import { local } from "../../cli/shell.ts";
import { assert, assertEquals } from "../../support/assert.ts";
import type { Postgres } from "../../support/postgres.ts";
import { executable, type Runtime, RUNTIMES, spawnFile } from "../../support/runtimes.ts";
import { checkRestart, countsIn, type Orders, type Testimony } from "./ledger.ts";

const PATIENCE_MS = 120_000;
const MOST_WRITES = 20_000;
const FLAGS = { deno: ["--allow-env", "--allow-sys", "--allow-read", "--allow-write"] };

/** How a round ends. The last two need PostgreSQL. */
export type Ending = "at once" | "one by one" | "unsaved" | "while starting" | "after an outage" | "in an outage";

export interface KillOptions {
  readonly endings: readonly Ending[];
  readonly seed: number;
  /** Without it, the storage is a temporary folder. */
  readonly postgres?: Postgres;
  readonly say?: (line: string) => void;
}

class Victim implements Testimony {
  readonly applied: string[] = [];
  readonly logs: string[] = [];
  saved: [number, number] = [0, 0];
  /** How often `saved` has covered more than before. */
  saves = 0;
  address: string | undefined;
  loaded: [entries: Record<string, string>, total: number] | undefined;
  fault: string | undefined;
  readonly #child;
  readonly #ended;

  constructor(readonly name: Runtime, program: string, place: string) {
    const child = this.#child = spawnFile(name, program, [name, place], { flags: FLAGS });
    this.#ended = once(child, "close").then(([code, signal]) => {
      if (signal !== "SIGKILL") this.fault ??= `ended by itself, with ${code ?? signal}`;
    });
    child.stdin.on("error", () => {});
    child.stderr.on("data", (text) => this.logs.push(String(text)));
    createInterface(child.stdout).on("line", (line) => this.#read(line));
  }

  tell(command: string[] | Orders): void {
    this.#child.stdin.write(`${JSON.stringify(command)}\n`);
  }

  kill(): Promise<void> {
    this.#child.kill("SIGKILL");
    return this.#ended;
  }

  #read(line: string): void {
    let kind, values;
    try {
      [kind, ...values] = JSON.parse(line);
    } catch (error) {
      // A kill can cut the last line short.
      if (this.#child.killed) return;
      throw error;
    }
    if (kind === "address") this.address = values[0];
    else if (kind === "loaded") this.loaded = values;
    else if (kind === "applied") this.applied.push(...values[0]);
    else if (kind === "saved") [this.saved, this.saves] = [values, this.saves + Number(values[0] > this.saved[0])];
    else this.logs.push(values[0]);
    if (kind === "failed") this.fault ??= "had a write fail";
  }
}

async function until(members: readonly Victim[], what: string, holds: (member: Victim) => unknown): Promise<void> {
  for (const deadline = performance.now() + PATIENCE_MS; !members.every(holds); await sleep(5)) {
    for (const { name, fault } of members) assert(!fault, `${name} ${fault}`);
    assert(performance.now() < deadline, `Gave up waiting for ${what}`);
  }
}

/** Throws at the first broken promise, and otherwise returns counts of what happened. */
export async function runKills({ endings, seed, postgres, say }: KillOptions): Promise<Record<string, number>> {
  const random = new Random(seed);
  const folder = mkdtempSync(join(tmpdir(), "muster-kills-"));
  const [program, place] = [join(folder, "member.mjs"), postgres?.url ?? join(folder, "data")];
  const counts: Record<string, number> = {};
  const count = (what: string, more = 1) => counts[what] = (counts[what] ?? 0) + more;
  let state = { counts: countsIn({}, RUNTIMES), total: 0 };
  let testimonies: Record<string, Testimony> = {};
  let members: Victim[] = [];
  const saveAgain = () => {
    const goals = new Map(members.map((member) => [member, member.saves + 2]));
    return until(members, "saved writes", (member) => member.saves >= goals.get(member)!);
  };

  async function checkLoaded(): Promise<void> {
    await until(members, "the load", ({ loaded }) => loaded);
    const [entries, total] = members[0].loaded!;
    for (const { name, loaded } of members) assertEquals(loaded, [entries, total], `${name} starts with another state`);
    const loaded = { counts: countsIn(entries, RUNTIMES), total };
    checkRestart(state, loaded, testimonies);
    const gained = RUNTIMES.reduce((sum, name) => sum + loaded.counts[name] - state.counts[name], 0);
    const applied = Math.max(0, ...Object.values(testimonies).map(({ applied }) => applied.length));
    count("writes that were loaded", gained);
    count("unsaved writes that a kill lost", Math.max(applied - gained, 0));
    state = loaded;
  }

  async function work(ending: Ending): Promise<void> {
    testimonies = Object.fromEntries(members.map((member) => [member.name, member]));
    const pauseMs = ending.endsWith("outage") ? 10 : random.pick([0, 2, 5]);
    for (const member of members) {
      member.tell({ after: state.counts[member.name], writes: MOST_WRITES, pauseMs, saves: ending !== "unsaved" });
    }
    await (ending === "unsaved" ? until(members, "writes", ({ applied }) => applied.length > 0) : saveAgain());
    await sleep(random.between(0, 100));
    if (ending.endsWith("outage")) await postgres!.crash();
    if (ending !== "after an outage") return;
    await postgres!.start();
    await saveAgain();
    await sleep(random.between(0, 30));
  }

  try {
    // One file of JavaScript starts many times faster than the source.
    const source = fileURLToPath(new URL("member.ts", import.meta.url));
    execFileSync(executable("bun"), ["build", source, "--target=node", "--minify-whitespace", `--outfile=${program}`]);
    for (const [round, ending] of [...endings, undefined].entries()) {
      try {
        members = random.shuffle(RUNTIMES).map((runtime) => new Victim(runtime, program, place));
        await until(members, "an address", ({ address }) => address);
        for (const member of members) member.tell(members.map(({ address }) => address!));
        if (ending === "while starting") await sleep(random.between(0, 300));
        else await checkLoaded();
        if (ending === undefined) break;
        if (ending !== "while starting") await work(ending);
        for (const member of members) {
          member.kill();
          if (ending === "one by one") await sleep(random.between(0, 60));
        }
        await Promise.all(members.map((member) => member.kill()));
        if (ending === "in an outage") await postgres!.start();
        count(`kills ${ending}`);
        if (round % 20 === 19) say?.(`${round + 1} rounds`);
      } catch (cause) {
        const logs = members.flatMap(({ name, logs }) => logs.slice(-8).map((line) => `${name}: ${line}`));
        throw new Error([`Round ${round + 1} of seed ${seed}: ${cause.message}`, ...logs].join("\n"), { cause });
      }
    }
    const { code, stdout, stderr } = await local(["storage", "check", place]);
    assertEquals(code, 0, stdout.text + stderr.text);
    return counts;
  } finally {
    await Promise.all(members.map((member) => member.kill()));
    rmSync(folder, { recursive: true });
  }
}
