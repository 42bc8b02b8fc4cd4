/**
 * Sends a map's writes, in the order of their calls. Those of one turn that have the same limits share a message.
 *
 * A batch waits here only in two cases. What needs the map's time waits until this member has the copy. And a batch that
 * meets an older member on arrival is sent again as lone writes, so those wait for all batches that are under way.
 */
import type { Member } from "../../api/member.ts";
import { MusterError } from "../../base/errors.ts";
import { deferred } from "../../base/waiting.ts";
import type { Row } from "../../compat/blocks.ts";
import { tooOldFor } from "../../compat/older_members.ts";
import type { StateMachine } from "../common/machine.ts";
import { limitWait, type TimedOptions } from "../common/scopes.ts";
import { UNREAD, whole } from "./entry.ts";
import type { KnownValues, MapReplica, MessageOutcome } from "./replica.ts";
import type { ValueFormat } from "./value_format.ts";
import {
  encodedSizeOf,
  hasLoneForm,
  loneFormOf,
  type Operation,
  packBatch,
  type Write,
  type WriteOutcome,
} from "./writes.ts";

export type MapMachine<V> = StateMachine<Operation, MessageOutcome, Row[], KnownValues<V>>;

/** Larger batches save nothing more, and would hold up the event loop of each member for longer. */
const BATCH_BYTES = 32 * 1024;

/** Writes that travel together, and their callers. */
interface PendingBatch<V> extends TimedOptions {
  readonly serial: number;
  readonly writes: Write[];
  readonly values: (V | typeof UNREAD)[];
  readonly resolvers: ((outcome: WriteOutcome) => void)[];
  readonly rejecters: ((error: unknown) => void)[];
  sizeBytes: number;
  /** When its timeout began. */
  sentAt: number;
  unwatch: (() => void) | undefined;
}

export class MapWriter<V> {
  readonly #machine: MapMachine<V>;
  readonly #replica: MapReplica<V>;
  readonly #format: ValueFormat<V>;
  readonly #maxEntries: number;
  readonly #batchBytes: number;
  #open: PendingBatch<V> | undefined;
  #held: PendingBatch<V>[] = [];
  #heldBytes = 0;
  #lastSerial = 0;
  #batchesUnderWay = 0;
  #readyAs: Member | undefined;
  #whenIdle: (() => void) | undefined;

  constructor(machine: MapMachine<V>, replica: MapReplica<V>, format: ValueFormat<V>, maxEntries: number) {
    this.#machine = machine;
    this.#replica = replica;
    this.#format = format;
    this.#maxEntries = maxEntries;
    this.#batchBytes = Math.min(BATCH_BYTES, machine.sending.settings.limits.messageBytes / 2);
  }

  /** Whether this member has had the group's copy in its present connection. */
  get isReady(): boolean {
    const { scope, sending } = this.#machine;
    return sending.view !== undefined && scope.self === this.#readyAs;
  }

  /** `value` is what this member reads the write's bytes as. May throw. */
  submit(write: Write, limits?: TimedOptions, value: V | typeof UNREAD = UNREAD): Promise<WriteOutcome> {
    const sizeBytes = encodedSizeOf(write);
    let batch = this.#open;
    if (
      !batch || batch.signal !== limits?.signal || batch.timeout !== limits?.timeout ||
      batch.sizeBytes + sizeBytes > this.#batchBytes
    ) batch = this.#begin(limits);
    const { writes, values, resolvers, rejecters } = batch;
    batch.sizeBytes += sizeBytes;
    writes.push(write);
    values.push(value);
    return new Promise((resolve, reject) => {
      resolvers.push(resolve);
      rejecters.push(reject);
    });
  }

  /** The scope has shown a view, so the copy is the group's. */
  ready(): void {
    this.#readyAs = this.#machine.scope.self;
    this.#release();
  }

  /** Resolves once every write is in the machine's hands for good. */
  drain(): Promise<void> | undefined {
    this.#seal();
    if (this.#batchesUnderWay + this.#held.length === 0) return undefined;
    const { promise, resolve } = deferred();
    this.#whenIdle = resolve;
    return promise;
  }

  #begin({ signal, timeout }: TimedOptions = {}): PendingBatch<V> {
    // This sends the one that was open.
    this.#machine.sending.gather(this.#seal);
    return this.#open = {
      signal,
      timeout,
      serial: ++this.#lastSerial,
      writes: [],
      values: [],
      resolvers: [],
      rejecters: [],
      sizeBytes: 0,
      sentAt: 0,
      unwatch: undefined,
    };
  }

  readonly #seal = (): void => {
    const batch = this.#open;
    if (!batch) return;
    this.#open = undefined;
    batch.sentAt = this.#replica.time.localMs();
    if (this.#held.length === 0 && this.#maySend(batch)) return this.#send(batch, batch.timeout);
    const { queueBytes } = this.#machine.sending.settings.limits;
    if (this.#held.length === 0 || this.#heldBytes + batch.sizeBytes <= queueBytes) return this.#hold(batch);
    const remedy = `await ready() or each write, or raise "limits.queueBytes"`;
    fail(batch, new MusterError("overloaded", `Too many writes already wait for the map: ${remedy}`));
  };

  #maySend({ writes }: PendingBatch<V>): boolean {
    const { scope, sending } = this.#machine;
    // It will fail.
    if (!sending.view || scope.status === "closed") return true;
    if (!this.isReady) return writes.every(hasLoneForm);
    return !this.#replica.legacy || this.#batchesUnderWay === 0;
  }

  #hold(batch: PendingBatch<V>): void {
    const { scope } = this.#machine;
    const giveUp = (error: unknown): void => {
      if (!batch.unwatch) return;
      this.#unhold(batch);
      fail(batch, error);
      this.#release();
    };
    try {
      batch.unwatch = limitWait(scope, "The write", { signal: batch.signal, timeout: this.#timeLeft(batch) }, giveUp);
    } catch (error) {
      return fail(batch, error);
    }
    this.#held.splice(this.#held.findLastIndex(({ serial }) => serial < batch.serial) + 1, 0, batch);
    this.#heldBytes += batch.sizeBytes;
    if (scope.status !== "connected" && !this.#machine.sending.view) {
      giveUp(new MusterError("not-connected", "The channel is not connected"));
    } else scope.ready().catch(giveUp);
  }

  #unhold(batch: PendingBatch<V>): void {
    batch.unwatch!();
    batch.unwatch = undefined;
    this.#held.splice(this.#held.indexOf(batch), 1);
    this.#heldBytes -= batch.sizeBytes;
  }

  #release(): void {
    for (let batch; (batch = this.#held[0]) && this.#maySend(batch);) {
      this.#unhold(batch);
      this.#send(batch, this.#timeLeft(batch));
    }
    if (this.#batchesUnderWay + this.#held.length === 0) this.#whenIdle?.();
  }

  #timeLeft({ timeout = this.#machine.sending.settings.timeouts.call, sentAt }: PendingBatch<V>): number {
    return Math.max(Math.ceil(timeout - (this.#replica.time.localMs() - sentAt)), 1);
  }

  #send(batch: PendingBatch<V>, timeout: number | undefined): void {
    const { writes, resolvers, signal } = batch;
    const { clock, time, legacy } = this.#replica;
    if (legacy) {
      return writes.forEach((write, i) =>
        this.#sendAlone(write, { signal, timeout }).then(resolvers[i], batch.rejecters[i])
      );
    }
    this.#batchesUnderWay++;
    const operation = packBatch(clock, time.now(), this.#maxEntries, writes);
    this.#machine.submitWithin(operation, { signal, timeout }, batch.values).then((outcomes) => {
      if (outcomes === "older-member") this.#hold(batch);
      else for (let i = 0; i < resolvers.length; i++) resolvers[i]((outcomes as WriteOutcome[])[i]);
      this.#arrived();
    }, (error) => {
      fail(batch, error);
      this.#arrived();
    });
  }

  #arrived(): void {
    this.#batchesUnderWay--;
    this.#release();
  }

  async #sendAlone(write: Write, limits: TimedOptions): Promise<WriteOutcome> {
    if (write.kind === "read") {
      return (await this.#machine.submitWithin(packBatch(0, 0, 0, [write]), limits, []) as WriteOutcome[])[0];
    }
    if (!hasLoneForm(write)) {
      const what = `${write.ttl ? `A write with a "ttl"` : `"${write.kind}"`} on the map "${this.#replica.name}"`;
      throw tooOldFor(this.#machine.sending.view, what);
    }
    const operation = loneFormOf(write, (bytes) => this.#format.read(whole(bytes)));
    return await this.#machine.submitWithin(operation, limits) as WriteOutcome;
  }
}

function fail<V>({ rejecters }: PendingBatch<V>, error: unknown): void {
  for (const reject of rejecters) reject(error);
}
