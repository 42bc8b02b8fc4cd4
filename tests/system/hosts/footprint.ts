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
const SYN_SENT = "02";

interface Idling {
  /** In percent of a core. */
  readonly cpu: number;
  /** Dials under way aside. */
  readonly descriptors: number;
  readonly dials: number;
  /** What the descriptors stand for. TCP sockets have their ends and state, as /proc writes them. */
  readonly listing: string;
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
    const median = (of: "cpu" | "descriptors") => windows.toSorted((a, b) => a[of] - b[of])[IDLE_WINDOWS >> 1];
    const dials = Math.max(...windows.map((it) => it.dials));
    this.#idlings.push({ ...median("descriptors"), cpu: median("cpu").cpu, dials });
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
      ...last.descriptors > first.descriptors || last.dials > MOST_DIALS
        ? [`${name} holds more descriptors:\n  first ${first.listing}\n  last ${last.listing}`]
        : [],
      ...last.cpu > first.cpu * IDLE_CPU_SLACK ? [`${name} takes more CPU while idle`] : [],
    ];
  }
}

/** Only Linux tells. One that opens or closes during the reading is left out, since its kind is not known. */
function descriptorsOf(pid: number): Omit<Idling, "cpu"> {
  if (process.platform !== "linux") return { descriptors: 0, dials: 0, listing: "" };
  const before = targetsOf(pid);
  const rows = readFileSync(`/proc/${pid}/net/tcp`, "utf8").split("\n").map((line) => line.trim().split(/\s+/));
  const sockets = new Map(rows.map((row) => [`socket:[${row[9]}]`, { ends: `${row[1]}-${row[2]}`, state: row[3] }]));
  const open = targetsOf(pid).filter((target) => before.includes(target));
  const kept = open.filter((target) => sockets.get(target)?.state !== SYN_SENT);
  const listing = kept.map((target) => sockets.has(target) ? Object.values(sockets.get(target)!).join("/") : target);
  return { descriptors: kept.length, dials: open.length - kept.length, listing: listing.join(" ") };
}

function targetsOf(pid: number): string[] {
  return readdirSync(`/proc/${pid}/fd`).flatMap((fd) => {
    try {
      return readlinkSync(`/proc/${pid}/fd/${fd}`);
    } catch {
      return []; // It has been closed meanwhile.
    }
  });
}
