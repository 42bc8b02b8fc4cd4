/**
 * A seeded mutation fuzzer. Each file in targets/ covers one parser and default-exports a function that makes a
 * `Target`. `npm test` gives each a few thousand inputs, and `npm run fuzz -- COUNT` as many as asked.
 */
import { readdirSync } from "node:fs";
import { concatBytes } from "../../src/base/bytes.ts";
import { Random } from "../../src/testing/random.ts";

export interface Target {
  /** Valid inputs, which the fuzzer mutates. */
  readonly samples: readonly Uint8Array[];
  /**
   * Parses one input and says whether it was accepted. Throws if the parser threw what it should not, kept too much,
   * or accepted something wrong. Any further chance comes from `random`, so that a seed replays the run.
   */
  run(input: Uint8Array, random: Random): boolean | Promise<boolean>;
  /** The part of the usual count that it gets, where an input takes far longer than a parser's. */
  readonly share?: number;
  /** Frees what the target holds. */
  close?(): void | Promise<void>;
}

export interface Tally {
  accepted: number;
  refused: number;
  slowestMs: number;
}

const TARGETS = new URL("./targets/", import.meta.url);
const MAX_INPUT_BYTES = 64 * 1024;
/** Lengths, counts and tags go wrong at these. */
const EDGES = [0, 1, 2, 23, 24, 0x7f, 0x80, 0xff, 0x100, 0x7fff, 0xffff, 0x400000, 0x400001, 0x7fffffff, 0xffffffff];

export function targetNames(): string[] {
  return readdirSync(TARGETS).filter((file) => file.endsWith(".ts")).map((file) => file.slice(0, -3)).sort();
}

export async function loadTarget(name: string): Promise<Target> {
  return (await import(new URL(`${name}.ts`, TARGETS).href)).default();
}

/** An integer from 0 up to, but not including, `limit`. */
export function below(random: Random, limit: number): number {
  return Math.floor(random.next() * limit);
}

export function concat(...parts: readonly Uint8Array[]): Uint8Array {
  return concatBytes(parts);
}

/** One to four changes to a copy of one of the samples. */
export function mutate(samples: readonly Uint8Array[], random: Random): Uint8Array {
  const sample = () => samples[below(random, samples.length)];
  let bytes: Uint8Array = new Uint8Array(sample());
  for (let changes = 1 + below(random, 1 + below(random, 4)); changes > 0; changes--) {
    // Headers are short and decide the most, so half of the changes go there.
    const at = below(random, random.next() < 0.5 ? Math.min(bytes.length, 48) : bytes.length);
    const span = 1 + below(random, 1 << below(random, 7));
    const [head, tail] = [bytes.subarray(0, at), bytes.subarray(at)];
    switch (below(random, 10)) {
      case 0:
        bytes[at] ^= 1 << below(random, 8);
        break;
      case 1:
        bytes[at] = below(random, 256);
        break;
      case 2:
        bytes[at] += below(random, 9) - 4;
        break;
      case 3:
      case 4:
        for (let edge = EDGES[below(random, EDGES.length)], i = (1 << below(random, 3)) - 1; i >= 0; i--, edge >>>= 8) {
          bytes[at + i] = edge;
        }
        break;
      case 5:
        bytes = head;
        break;
      case 6:
        bytes = concat(head, tail.subarray(span));
        break;
      case 7:
        bytes = concat(head, random.bytes(span), tail);
        break;
      case 8:
        bytes = concat(head, ...Array(1 << below(random, 8)).fill(tail.subarray(0, span)), tail);
        break;
      default: {
        const other = sample();
        bytes = concat(head, other.subarray(random.next() < 0.5 ? at : below(random, other.length)));
      }
    }
  }
  return bytes.subarray(0, MAX_INPUT_BYTES);
}

/** Runs the samples, each of which must be accepted, and then `count` mutations of them. */
export async function fuzz(name: string, target: Target, count: number, seed: number): Promise<Tally> {
  const random = new Random(seed);
  const tally = { accepted: 0, refused: 0, slowestMs: 0 };
  try {
    for (const [i, sample] of target.samples.entries()) {
      if (!await target.run(new Uint8Array(sample), random)) throw new Error(`${name} refuses its own sample ${i}`);
    }
    for (let i = 1; i <= count; i++) {
      const input = mutate(target.samples, random);
      const startedMs = performance.now();
      try {
        const verdict = target.run(input, random);
        tally[(typeof verdict === "boolean" ? verdict : await verdict) ? "accepted" : "refused"]++;
      } catch (cause) {
        const hex = Array.from(input.subarray(0, 512), (byte) => byte.toString(16).padStart(2, "0")).join("");
        const replay = `npm run fuzz -- ${i} --target ${name} --seed ${seed}`;
        throw new Error(`${name}: ${cause}\nInput (${input.length} bytes): ${hex}\nReplay: ${replay}`, { cause });
      }
      tally.slowestMs = Math.max(tally.slowestMs, performance.now() - startedMs);
    }
  } finally {
    await target.close?.();
  }
  return tally;
}
