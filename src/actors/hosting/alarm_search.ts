/** Finds the stored alarms of the shards that a host has gained. */
import type { Clock } from "../../base/adapter.ts";
import { MusterError } from "../../base/errors.ts";
import { Semaphore } from "../../base/semaphore.ts";
import { retryDelay, SingleTimer } from "../common/timer.ts";
import { shardOf } from "../placement/table.ts";
import type { ActorStore } from "../stored/store.ts";

const READS_AT_ONCE = 16;

export interface AlarmSearchParts {
  readonly clock: Clock;
  readonly store: ActorStore;
  /** Whether the key is this host's, and its alarm not known here. */
  wants(key: string): boolean;
  /** `wallTime` is absent if the record has no alarm after all. */
  found(key: string, wallTime: number | undefined): void;
  report(error: MusterError): void;
}

export class AlarmSearch {
  readonly #parts: AlarmSearchParts;
  readonly #timer: SingleTimer;
  #shards = new Set<number>();
  #failures = 0;
  #state: "idle" | "searching" | "stopped" = "idle";

  constructor(parts: AlarmSearchParts) {
    this.#parts = parts;
    this.#timer = new SingleTimer(parts.clock, () => void this.#search());
  }

  add(shard: number): void {
    this.#shards.add(shard);
    if (this.#state === "idle" && !this.#timer.isSet) this.#timer.set(0);
  }

  stop(): void {
    this.#state = "stopped";
    this.#timer.cancel();
  }

  async #search(): Promise<void> {
    const { store, wants, found, report } = this.#parts;
    const shards = this.#shards;
    this.#shards = new Set();
    this.#state = "searching";
    let failure: MusterError | undefined;
    const reads = new Semaphore(READS_AT_ONCE);
    const read = async (key: string): Promise<void> => {
      if (!wants(key)) return;
      const { record } = await store.read(key);
      if (wants(key)) found(key, record?.alarm);
    };
    const failed = (error: MusterError, retried: Iterable<number>): void => {
      failure ??= error;
      // Damage does not pass, and is each caller's to hear of.
      if (error.code !== "storage-invalid") { for (const shard of retried) this.#shards.add(shard); }
    };
    const keys = await store.marked().catch((error) => (failed(error, shards), []));
    await Promise.all(
      keys.filter((key) => shards.has(shardOf(key)))
        .map((key) => reads.run(() => read(key)).catch((error) => failed(error, [shardOf(key)]))),
    );
    if (this.#state !== "searching") return;
    this.#state = "idle";
    this.#failures = failure ? this.#failures + 1 : 0;
    if (failure) {
      report(new MusterError(failure.code, `Cannot read the alarms of actors. ${failure.message}`, { cause: failure }));
    }
    if (this.#shards.size > 0) this.#timer.set(failure ? retryDelay(this.#failures, 250, 10_000) : 0);
  }
}
