/** Uses a map, a counter, a lock and a leader, and notes in a journal what it asked and what it was told. */
import { setTimeout as sleep } from "node:timers/promises";
import { type Channel, MusterError } from "../../../mod.ts";
import { Counter, Leader, Lock, ReplicatedMap } from "../../../src/blocks/mod.ts";
import { append } from "../release/journal.ts";

/** Few, so that writes collide and the map does not grow. */
export const KEYS: readonly string[] = Array.from({ length: 16 }, (_, i) => `key${i}`);
const HOLD_MS = 20;

export class BlockUser {
  lastFailure = "";
  readonly #name: string;
  readonly #journal: string;
  readonly #map: ReplicatedMap;
  readonly #presence: ReplicatedMap;
  readonly #counter: Counter;
  readonly #lock: Lock;
  readonly #leader: Leader;
  #calls = 0;
  #appeared = false;

  /** What it does over and over, in loops that run side by side. Each resolves with whether it succeeded. */
  readonly deeds: readonly (() => Promise<boolean>)[] = [
    () => this.#record({ key: "counter", kind: "add", amount: 1 }, () => this.#counter.add(1)),
    () => this.#write(),
    () => this.#hold(),
    () => this.#appear(),
  ];

  constructor(channel: Pick<Channel, "scope">, name: string, journal: string, leaseMs: number) {
    this.#name = name;
    this.#journal = journal;
    this.#map = new ReplicatedMap(channel, "map");
    this.#presence = new ReplicatedMap(channel, "presence");
    this.#counter = new Counter(channel, "counter");
    this.#lock = new Lock(channel, "lock", { lease: leaseMs });
    this.#leader = new Leader(channel, "leader", ({ token }) => this.#note("term", { token }));
  }

  copies() {
    return {
      values: { ...Object.fromEntries(KEYS.map((key) => [key, this.#map.get(key)])), counter: this.#counter.value },
      presence: [...this.#presence.keys()].sort(),
      leader: this.#leader.current?.name,
    };
  }

  /** Once written, its owned entry has to come back by itself after a partition. */
  async #appear(): Promise<boolean> {
    return this.#appeared ||= await this.#attempt(() => this.#presence.set(this.#name, true, { owned: true }));
  }

  #write(): Promise<boolean> {
    const [map, key] = [this.#map, KEYS[Math.floor(Math.random() * KEYS.length)]];
    const [expected, value, dice] = [map.get(key), `${this.#name}/${this.#calls}`, Math.random()];
    if (dice < 0.1) return this.#record({ key, kind: "delete" }, () => map.delete(key));
    if (dice < 0.2) return this.#record({ key, kind: "write", value }, () => map.set(key, value));
    return this.#record({ key, kind: "compareAndSet", expected, value }, () => map.compareAndSet(key, expected, value));
  }

  /** A stall can outlast the lease anywhere, so `enter` and `exit` count only if the lease still ran after both. */
  #hold(): Promise<boolean> {
    return this.#attempt(() =>
      this.#lock.run(async (lease) => {
        const { token } = lease;
        this.#note("enter", { token });
        await sleep(HOLD_MS);
        this.#note("exit", { token });
        if (lease.remaining > 0) this.#note("held", { token });
      })
    );
  }

  #record(call: { key: string; kind: string; [argument: string]: unknown }, run: () => Promise<unknown>) {
    const n = this.#calls++;
    this.#note("call", { n, call });
    return this.#attempt(async () => this.#note("return", { n, result: await run() }), n);
  }

  /** Any other error than Muster's ends the process. */
  async #attempt(work: () => Promise<unknown>, n?: number): Promise<boolean> {
    try {
      await work();
      return true;
    } catch (error) {
      if (!(error instanceof MusterError)) throw error;
      this.lastFailure = `${error.code}: ${error.message}`;
      this.#note("failure", { n, code: error.code, delivered: error.delivered, message: error.message });
      return false;
    }
  }

  #note(what: string, details: object): void {
    append(this.#journal, { who: this.#name, what, ...details });
  }
}
