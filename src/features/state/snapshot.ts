/** A state as it was captured for one reader, and the chunks in which it leaves. */
import type { ValueState } from "../../api/state.ts";
import { concatBytes, copyBytes } from "../../base/bytes.ts";
import { isThenable } from "../../base/waiting.ts";
import { PayloadFormat } from "../../messaging/scopes/payload_format.ts";
import type { Encoding } from "../../wire/message.ts";

/** What a piece of a stream counts as at least, so that a source of empty pieces cannot keep one read going for good. */
const LEAST_PIECE_BYTES = 64;

/** Names a state, or what a block contributes to a merge, as it was at one cut. */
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

/** Makes the snapshot for one more reader. It may throw. */
export type Capture = () => Snapshot;

export class Snapshot {
  readonly #encoding: Encoding | undefined;
  /** What has been taken from the source and not sent yet. */
  #rest: Uint8Array;
  #source: AsyncIterator<Uint8Array> | undefined;

  private constructor(encoding: Encoding | undefined, bytes: Uint8Array, source?: AsyncIterable<Uint8Array>) {
    this.#encoding = encoding;
    this.#rest = bytes;
    this.#source = source?.[Symbol.asyncIterator]();
  }

  static ofStream(source: AsyncIterable<Uint8Array>): Snapshot {
    return new Snapshot(undefined, new Uint8Array(), source);
  }

  static ofValue(encoding: Encoding, bytes: Uint8Array): Snapshot {
    return new Snapshot(encoding, bytes);
  }

  /** Calls `get` once for a value, which all readers share, and once for each reader of a stream. */
  static ofState(name: string, state: ValueState<unknown>): Capture {
    let shared: Capture | undefined;
    return () => {
      if (shared) return shared();
      const value = state.get();
      if (isThenable(value)) {
        value.then(undefined, () => {});
        throw new TypeError(`"get" returned a promise: it must capture the state synchronously`);
      }
      if (Symbol.asyncIterator in Object(value)) return Snapshot.ofStream(value as AsyncIterable<Uint8Array>);
      const format = formatOf(name, state);
      const [encoding, bytes] = [format.encodingOf(value), copyBytes(format.encode(value))];
      return (shared = () => new Snapshot(encoding, bytes))();
    };
  }

  async next(mostBytes: number): Promise<Chunk> {
    // A value was copied when it was captured, so its chunks can be views on that.
    const bytes = this.#source ? await this.#gather(mostBytes) : this.#take(mostBytes);
    return { encoding: this.#encoding, bytes, done: this.#rest.length === 0 && !this.#source };
  }

  async close(): Promise<void> {
    await this.#source?.return?.();
  }

  #take(mostBytes: number): Uint8Array {
    const rest = this.#rest;
    this.#rest = rest.subarray(mostBytes);
    return rest.subarray(0, mostBytes);
  }

  /** Each piece is copied before the next is asked for, since a source may reuse its buffer. */
  async #gather(mostBytes: number): Promise<Uint8Array> {
    const pieces: Uint8Array[] = [];
    for (let roomBytes = mostBytes; roomBytes > 0 && this.#source;) {
      if (this.#rest.length === 0) await this.#refill(this.#source);
      const piece = this.#take(roomBytes);
      pieces.push(copyBytes(piece));
      roomBytes -= Math.max(piece.length, LEAST_PIECE_BYTES);
    }
    return pieces.length === 1 ? pieces[0] : concatBytes(pieces);
  }

  async #refill(source: AsyncIterator<Uint8Array>): Promise<void> {
    const { done, value } = await source.next();
    if (done) this.#source = undefined;
    else if (value instanceof Uint8Array) this.#rest = value;
    else throw new TypeError("A state's stream must yield Uint8Arrays");
  }
}

export function formatOf(name: string, { schema }: ValueState<unknown>): PayloadFormat {
  return new PayloadFormat(`The state "${name}"`, schema);
}
