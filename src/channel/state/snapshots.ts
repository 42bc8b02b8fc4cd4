import { copyBytes } from "../../bytes.ts";
import { MusterError } from "../../errors.ts";
import { type Deferred, deferred, isThenable } from "../../waiting.ts";
import type { Encoding } from "../../wire/message.ts";
import type { View } from "../api/member.ts";
import type { CallContext } from "../api/message.ts";
import type { ValueState } from "../api/state.ts";
import { PayloadFormat } from "../payload.ts";

const MOST_CHUNK_BYTES = 512 * 1024;
/** What a piece of a stream counts as at least, so that a source of empty pieces cannot keep one read going for good. */
const LEAST_PIECE_BYTES = 64;

/** Names a state as it was at one cut. */
export interface SnapshotKey {
  readonly epoch: string;
  readonly scope: string;
  readonly name: string;
}

/** A piece of a snapshot. */
export interface Chunk {
  /** How the whole is encoded. Absent for a stream. */
  readonly encoding?: number;
  readonly bytes: Uint8Array;
  readonly done: boolean;
}

interface Snapshot {
  readonly encoding?: Encoding;
  /** What has been taken from the source and not sent yet. */
  rest: Uint8Array;
  source?: AsyncIterator<Uint8Array>;
}

interface Offer {
  readonly reader: string;
  readonly snapshot: Deferred<Snapshot>;
}

/** The provider's half of a state transfer. Readers pull one chunk at a time, which is the back-pressure. */
export class Snapshots {
  readonly #chunkBytes: number;
  readonly #offers = new Map<string, Offer>();

  constructor(messageBytes: number) {
    this.#chunkBytes = Math.min(MOST_CHUNK_BYTES, Math.floor(messageBytes / 2));
  }

  /** Promises a snapshot to `readers`. Returns the function that captures it, or with no state says that it cannot. */
  offer(key: SnapshotKey, readers: readonly string[]): (state: ValueState<unknown> | undefined) => void {
    for (const reader of readers) this.#offers.set(keyOf(key, reader), { reader, snapshot: deferred() });
    return (state) => {
      let shared: Snapshot | undefined;
      for (const reader of readers) {
        const offer = this.#offers.get(keyOf(key, reader));
        if (!offer) continue;
        try {
          if (!state) throw new MusterError("state-failed", "its own copy is not current");
          const snapshot = shared ? { ...shared } : capture(key.name, state);
          if (!snapshot.source) shared ??= { ...snapshot };
          offer.snapshot.resolve(snapshot);
        } catch (error) {
          offer.snapshot.reject(error);
        }
      }
    };
  }

  async read(key: SnapshotKey, context: CallContext): Promise<Chunk> {
    const offer = this.#offers.get(keyOf(key, context.from.id));
    if (!offer) throw new MusterError("state-failed", "it has no such snapshot");
    const snapshot = await offer.snapshot.promise;
    // A value was copied when it was captured, so its chunks can be views on that.
    const bytes = snapshot.source ? await gather(snapshot, this.#chunkBytes) : take(snapshot, this.#chunkBytes);
    const done = snapshot.rest.length === 0 && !snapshot.source;
    if (done) this.drop(key, context);
    return { encoding: snapshot.encoding, bytes, done };
  }

  drop(key: SnapshotKey, { from }: CallContext): void {
    this.#drop(keyOf(key, from.id));
  }

  /** Drops what was for members that are not in `view`, or with none everything. */
  sweep(view?: View): void {
    for (const [key, { reader }] of this.#offers) if (!view?.has(reader)) this.#drop(key);
  }

  #drop(key: string): void {
    const offer = this.#offers.get(key);
    this.#offers.delete(key);
    offer?.snapshot.reject(new MusterError("state-failed", "the transfer has ended"));
    offer?.snapshot.promise.then(({ source }) => source?.return?.()).catch(() => {});
  }
}

export function formatOf(name: string, { schema }: ValueState<unknown>): PayloadFormat {
  return new PayloadFormat(`The state "${name}"`, schema);
}

function capture(name: string, state: ValueState<unknown>): Snapshot {
  const value = state.get();
  if (isThenable(value)) {
    value.then(undefined, () => {});
    throw new TypeError(`"get" returned a promise: it must capture the state synchronously`);
  }
  if (Symbol.asyncIterator in Object(value)) {
    return { rest: new Uint8Array(), source: (value as AsyncIterable<Uint8Array>)[Symbol.asyncIterator]() };
  }
  const format = formatOf(name, state);
  return { encoding: format.encodingOf(value), rest: copyBytes(format.encode(value)) };
}

function take(snapshot: Snapshot, mostBytes: number): Uint8Array {
  const { rest } = snapshot;
  snapshot.rest = rest.subarray(mostBytes);
  return rest.subarray(0, mostBytes);
}

/** A stream's next chunk. Each piece is copied before the next is asked for, since a source may reuse its buffer. */
async function gather(snapshot: Snapshot, mostBytes: number): Promise<Uint8Array> {
  const chunk = new Uint8Array(mostBytes);
  let filledBytes = 0;
  for (let roomBytes = mostBytes; roomBytes > 0 && snapshot.source;) {
    if (snapshot.rest.length === 0) await refill(snapshot);
    const piece = take(snapshot, roomBytes);
    chunk.set(piece, filledBytes);
    filledBytes += piece.length;
    roomBytes -= Math.max(piece.length, LEAST_PIECE_BYTES);
  }
  return chunk.subarray(0, filledBytes);
}

async function refill(snapshot: Snapshot): Promise<void> {
  const { done, value } = await snapshot.source!.next();
  if (done) snapshot.source = undefined;
  else if (value instanceof Uint8Array) snapshot.rest = value;
  else throw new TypeError("A state's stream must yield Uint8Arrays");
}

function keyOf({ epoch, scope, name }: SnapshotKey, reader: string): string {
  return JSON.stringify([epoch, scope, name, reader]);
}
