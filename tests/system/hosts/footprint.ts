/** What a member that is never restarted takes from its machine, read while the load rests. */
import { readdirSync, readFileSync, readlinkSync } from "node:fs";
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import type { MemberProcess } from "./member_process.ts";

/** Fewer readings than this cannot tell warm-up from growth. */
export const FEWEST_READINGS = 8;
/** What a heap may gain from code that is compiled late. */
const HEAP_SLACK_BYTES = 2 * 1024 * 1024;
const IDLE_WINDOWS = 7;
const IDLE_WINDOW_MS = 3000;
/** Two readings of one idle process can differ by this factor on a busy machine. */
const IDLE_CPU_SLACK = 1.5;
/** Lost members are still looked for: eight in a second at most, and a dial takes up to three. */
const MOST_DIALS = 24;

interface Idling {
  /** In percent of a core. */
  readonly cpu: number;
  /** Dials under way aside. */
  readonly descriptors: number;
  readonly dials: number;
}

/**
 * The least of the last quarter of some readings, less the least of the second. The first quarter is the warm-up, and
 * the least of several leaves out what is still kept for a peer that has only just gone.
 */
export function growthOf(readings: readonly number[]): number {
  const quarter = Math.floor(readings.length / 4);
  return Math.min(...readings.slice(-quarter)) - Math.min(...readings.slice(quarter, 2 * quarter));
}

export class Footprint {
  readonly #member: MemberProcess;
  readonly #heaps: number[] = [];
  readonly #idlings: Idling[] = [];

  constructor(member: MemberProcess) {
    this.#member = member;
  }

  async readHeap(): Promise<void> {
    this.#heaps.push(await this.#member.ask("heap"));
  }

  /** The median of several windows leaves out a collection, or a compilation that the load set off. */
  async readIdling(): Promise<void> {
    const windows: Idling[] = [];
    let before = await this.#member.ask("cpu");
    while (windows.length < IDLE_WINDOWS) {
      await sleep(IDLE_WINDOW_MS);
      const after = await this.#member.ask("cpu");
      const cpu = 100 * (after.usedMs - before.usedMs) / (after.atMs - before.atMs);
      windows.push({ cpu, ...descriptorsOf(this.#member.pid) });
      before = after;
    }
    const median = (of: keyof Idling) => windows.map((it) => it[of]).sort((a, b) => a - b)[IDLE_WINDOWS >> 1];
    const dials = Math.max(...windows.map((it) => it.dials));
    this.#idlings.push({ cpu: median("cpu"), descriptors: median("descriptors"), dials });
  }

  /** Says the figures, and returns a sentence for each that grew. */
  judge(say: (line: string) => void): string[] {
    const { name } = this.#member;
    const mib = (bytes: number) => (bytes / 1024 / 1024).toFixed(1);
    say(`Heap of ${name} in MiB: ${this.#heaps.map(mib).join(" ")}`);
    if (this.#heaps.length < FEWEST_READINGS) return [`${name} has too few readings to be judged`];
    const [first, last] = this.#idlings;
    const growth = growthOf(this.#heaps);
    say(
      `${name}: heap changed by ${mib(growth)} MiB, ` +
        `descriptors ${first.descriptors} to ${last.descriptors} and up to ${last.dials} dials, ` +
        `idle CPU ${first.cpu.toFixed(2)}% to ${last.cpu.toFixed(2)}%`,
    );
    return [
      ...growth > HEAP_SLACK_BYTES ? [`The heap of ${name} grew`] : [],
      ...last.descriptors > first.descriptors || last.dials > MOST_DIALS ? [`${name} holds more descriptors`] : [],
      ...last.cpu > first.cpu * IDLE_CPU_SLACK ? [`${name} takes more CPU while idle`] : [],
    ];
  }
}

/** Only Linux tells. */
function descriptorsOf(pid: number): Omit<Idling, "cpu"> {
  if (process.platform !== "linux") return { descriptors: 0, dials: 0 };
  const SYN_SENT = "02";
  const sockets = readFileSync(`/proc/${pid}/net/tcp`, "utf8").split("\n").map((line) => line.trim().split(/\s+/));
  const dialling = new Set(sockets.filter((row) => row[3] === SYN_SENT).map((row) => `socket:[${row[9]}]`));
  const open = readdirSync(`/proc/${pid}/fd`).flatMap((fd) => {
    try {
      return readlinkSync(`/proc/${pid}/fd/${fd}`);
    } catch {
      return []; // It has been closed meanwhile.
    }
  });
  const dials = open.filter((target) => dialling.has(target)).length;
  return { descriptors: open.length - dials, dials };
}
