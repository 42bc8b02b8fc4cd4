/**
 * What the programs of a run have been told, and what that allows a copy to hold. Each write leaves a mark of its own,
 * so a copy reads as a set of writes: a map's keys, the digits of a counter in base 3, and the items of a list.
 */
import type { RecordedOperation } from "../../../src/testing/mod.ts";

export const BLOCKS = ["map", "counter", "list"] as const;
export type BlockName = typeof BLOCKS[number];
/** 3 ** 33 is the last power that is a safe integer. */
export const MOST_ADDITIONS = 33;

export interface Write {
  readonly block: BlockName;
  readonly mark: number;
  /** It removes the map's key of this mark. */
  readonly deletes: boolean;
  readonly by: object;
  /** Counts the full stops before it. */
  readonly life: number;
  readonly start: number;
  end?: number;
  /** The marks of all that came before it and of itself, where its result shows them. */
  past?: readonly number[];
  /** When a `saved` that covers it resolved. */
  savedAt?: number;
  /** When a `saved` told its writer that a merge had dropped something. */
  excusedAt?: number;
}

export interface Copy extends Record<BlockName, readonly number[]> {
  readonly registers: Readonly<Record<string, unknown>>;
}

export type RegisterOperation = RecordedOperation & { life: number; by: object; savedAt?: number };

/** A mark that was added twice shows twice. */
export function marksOf(value: number): number[] {
  return [...value.toString(3)].reverse().flatMap((digit, mark) => Array(Number(digit)).fill(mark));
}

export class Ledger {
  readonly writes: Write[] = [];
  readonly registers: RegisterOperation[] = [];

  of(block: BlockName): Write[] {
    return this.writes.filter((write) => write.block === block);
  }

  /** G13: nothing is there twice, or without having been written. */
  *phantoms(copy: Copy): Iterable<string> {
    for (const block of BLOCKS) {
      const known = new Set(this.of(block).map(({ mark }) => mark));
      for (const mark of copy[block]) if (!known.delete(mark)) yield `the ${block} has ${mark} twice, or from nowhere`;
    }
  }

  /** Those of `writes` whose effect the copy lacks. */
  missing(copy: Copy, writes: readonly Write[]): Write[] {
    const deleted = new Set(this.writes.filter(({ deletes }) => deletes).map(({ mark }) => mark));
    return writes.filter(({ block, mark, deletes }) =>
      deletes ? copy.map.includes(mark) : !copy[block].includes(mark) && !(block === "map" && deleted.has(mark))
    );
  }

  /** G15: the copy has all that `saved` had covered by then. */
  *unsaved(copy: Copy, by: number): Iterable<string> {
    const saved = this.writes.filter(({ savedAt }) => savedAt !== undefined && savedAt <= by);
    for (const write of this.missing(copy, saved)) yield `${describe(write)} was saved, and is lost`;
  }

  /** G15: the copy is the state after some prefix of one life's writes, which began from `first`. */
  *gaps(copy: Copy, life: number, first: Copy): Iterable<string> {
    const writes = this.writes.filter((write) => write.life === life);
    const missing = this.missing(copy, writes.filter(({ end }) => end !== undefined));
    const shown = writes.filter(({ block, mark, deletes }) =>
      deletes ? first.map.includes(mark) && !copy.map.includes(mark) : copy[block].includes(mark)
    );
    for (const earlier of missing) {
      const later = shown.find(({ block, start }) => block === earlier.block && start > earlier.end!);
      if (later) yield `${describe(later)} is there without ${describe(earlier)}, which had resolved before it`;
    }
    for (const { block, past } of writes) {
      if (!past) continue;
      const [short, long] = [past, copy[block]].sort((a, b) => a.length - b.length);
      const agree = short.every((mark, index) => block === "list" ? long[index] === mark : long.includes(mark));
      if (!agree) yield `the ${block} is [${copy[block]}], and was [${past}]: neither leads to the other`;
    }
    for (const [key, value] of Object.entries(copy.registers)) {
      const stored = this.registers.filter((it) =>
        it.key === key && it.life === life && it.result !== false && "value" in it
      );
      const source = stored.find((it) => it.value === value);
      if (!source && value !== first.registers[key]) yield `the register ${key} has ${value} from nowhere`;
      const after = source ? source.end ?? Infinity : -1;
      const lost = stored.find(({ savedAt, start }) => savedAt !== undefined && start > after);
      if (lost) yield `the register ${key} has ${value}, and ${lost.value} was saved after it`;
    }
  }
}

export function describe({ block, mark, deletes }: Write): string {
  return `the ${block}'s ${deletes ? "deletion of" : "write"} ${mark}`;
}
