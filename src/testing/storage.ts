import { copyBytes } from "../base/bytes.ts";
import { checkKeys } from "../base/plain_checks.ts";
import { guardedStorage } from "../storage/backend.ts";
import { MemoryTable } from "../storage/memory.ts";
import type { Storage, StorageCallOptions, StoredKey, StoredValue } from "../storage/storage.ts";
import type { Host } from "./host.ts";
import type { Simulator } from "./simulator.ts";

/** What goes wrong in a {@link SimulatedStorage}. A probability holds for each call, and is 0 by default. */
export interface StorageFaults {
  /** The least and the most virtual milliseconds to the storage, and again for the answer. Default `[0.5, 1]`. */
  readonly latency?: readonly [number, number];
  /** The probability that a call rejects. Half of these have taken effect. */
  readonly errors?: number;
  /** The probability that a call is never answered, so that only its signal ends it. Half of these take effect. */
  readonly lost?: number;
  /** The probability that a write or delete rejects, and takes effect up to `lateBy` afterwards. */
  readonly late?: number;
  /** The probability that a write or delete runs twice: at once, with the second answer, or up to `lateBy` later. */
  readonly repeated?: number;
  /** The probability that the write of a new key stores only the start of its value, and rejects. */
  readonly torn?: number;
  /** Virtual milliseconds. Default 20,000. */
  readonly lateBy?: number;
}

const PROBABILITIES = ["errors", "lost", "late", "repeated", "torn"] as const;

/** A storage in virtual time, which fails in every way that a real one may. Its faults follow the simulator's seed. */
export class SimulatedStorage implements Storage {
  /** While this is set, every call that arrives rejects. */
  down = false;
  /** While this is set, every write that arrives rejects. */
  full = false;
  readonly #simulator: Simulator;
  readonly #table = new MemoryTable();
  readonly #direct: Storage;
  #faults: StorageFaults = {};

  /** Makes an empty storage. */
  constructor(simulator: Simulator, faults: StorageFaults = {}) {
    this.#simulator = simulator;
    this.faults = faults;
    this.#direct = this.#client((ms) => simulator.sleep(ms));
  }

  /** The faults of the calls from now on. Set it to `{}` to end them. */
  get faults(): StorageFaults {
    return this.#faults;
  }

  set faults(faults: StorageFaults) {
    checkKeys(faults, [...PROBABILITIES, "latency", "lateBy"], "SimulatedStorage");
    for (const name of PROBABILITIES) {
      const value = faults[name] ?? 0;
      if (!(value >= 0 && value <= 1)) throw new RangeError(`"${name}" is a probability from 0 to 1, not ${value}`);
    }
    const { latency = [0, 0], lateBy = 0 } = faults;
    if (![latency[0], latency[1] - latency[0], lateBy].every((ms) => Number.isFinite(ms) && ms >= 0)) {
      throw new RangeError(`"latency" is [least, most] and "lateBy" is one number, in milliseconds from 0 up`);
    }
    this.#faults = { ...faults };
  }

  /** The same storage as one host sees it: answers wait while the host stalls, and never come once it has crashed. */
  on(host: Host): Storage {
    return this.#client((ms) => host.sleep(ms), host);
  }

  /** Reads a key. */
  read(key: string, options?: StorageCallOptions): Promise<StoredValue | undefined> {
    return this.#direct.read(key, options);
  }

  /** Writes a key that is at `revision`. */
  write(
    key: string,
    value: Uint8Array,
    revision: string | undefined,
    options?: StorageCallOptions,
  ): Promise<string | undefined> {
    return this.#direct.write(key, value, revision, options);
  }

  /** Deletes a key that is at `revision`. */
  delete(key: string, revision: string, options?: StorageCallOptions): Promise<boolean> {
    return this.#direct.delete(key, revision, options);
  }

  /** Lists the keys that start with `prefix`. */
  list(prefix: string, options?: StorageCallOptions): Promise<StoredKey[]> {
    return this.#direct.list(prefix, options);
  }

  #client(sleep: (ms: number) => Promise<void>, host?: Host): Storage {
    const { random } = this.#simulator;
    const table = this.#table;
    const call = async <T>(serve: (faults: StorageFaults) => T): Promise<T> => {
      if (host?.state === "crashed") return never();
      const faults = this.#faults;
      const [least, most] = faults.latency ?? [0.5, 1];
      const lost = random.chance(faults.lost ?? 0);
      const failed = random.chance(faults.errors ?? 0);
      await this.#simulator.sleep(random.between(least, most));
      try {
        if (this.down) throw new Error("it is down");
        if ((lost || failed) && random.chance(0.5)) throw new Error("a request failed");
        const answer = serve(faults);
        if (failed) throw new Error("an answer failed");
        return answer;
      } finally {
        await (lost ? never() : sleep(random.between(least, most)));
      }
    };
    return guardedStorage({
      read: (key) => call(() => table.read(key)),
      list: (prefix) => call(() => random.shuffle(table.list(prefix))),
      delete: (key, revision) => call((faults) => this.#change(faults, () => table.delete(key, revision))),
      write: (key, value, revision) => {
        const bytes = copyBytes(value);
        return call((faults) => {
          if (this.full) throw new Error("no space is left");
          if (revision === undefined && bytes.length > 0 && random.chance(faults.torn ?? 0)) {
            table.write(key, bytes.subarray(0, random.integer(0, bytes.length - 1)), undefined);
            throw new Error("a write was torn");
          }
          return this.#change(faults, () => table.write(key, bytes, revision));
        });
      },
    }, "the simulated storage");
  }

  #change<T>(faults: StorageFaults, apply: () => T): T {
    const { random } = this.#simulator;
    // Most come soon, when they can do the most harm.
    const applyLater = () => void this.#simulator.sleep(random.next() ** 4 * (faults.lateBy ?? 20_000)).then(apply);
    if (random.chance(faults.late ?? 0)) {
      applyLater();
      throw new Error("a request timed out");
    }
    if (random.chance(faults.repeated ?? 0)) (random.chance(0.5) ? apply : applyLater)();
    return apply();
  }
}

function never(): Promise<never> {
  return new Promise(() => {});
}
