/** Sets a scope's states from their providers' snapshots. */
import type { ValueState } from "../../api/state.ts";
import type { Clock } from "../../base/adapter.ts";
import { concatBytes } from "../../base/bytes.ts";
import { MusterError } from "../../base/errors.ts";
import { MAX_VALUE_BYTES } from "../../codec/codec.ts";
import type { Encoding } from "../../wire/message.ts";
import type { Download, Remote } from "./download.ts";
import { type Chunk, formatOf } from "./snapshot.ts";

/** One state to set: from one snapshot, or from those of several sides for its `merge`. */
export interface StateSource {
  readonly name: string;
  readonly state: ValueState<unknown>;
  readonly remotes: readonly Remote[];
}

/** One provider's state. A stream is read on only once it is taken. */
interface Incoming {
  readonly streamed: boolean;
  take(): unknown;
}

export class StateLoader {
  readonly #download: Download;
  readonly #clock: Clock;
  readonly #timeoutMs: number;
  #cancelTimer = (): void => {};

  constructor(download: Download, clock: Clock, timeoutMs: number) {
    this.#download = download;
    this.#clock = clock;
    this.#timeoutMs = timeoutMs;
  }

  /**
   * Values are fetched first and set last, together, so that a failure leaves none half applied. Streams are set one
   * after another, so a failure can come between two. Holding back their ends until all are read would hang a `set`
   * that waits for another, as two that share a lock do.
   *
   * `replacing` is called just before a state is set.
   */
  async load(
    sources: readonly StateSource[],
    replacing: (source: StateSource, streamed: boolean) => void,
  ): Promise<void> {
    const download = this.#download;
    const values: [StateSource, unknown][] = [];
    const streams: [StateSource, Incoming[]][] = [];
    for (const source of sources) {
      const incoming = await Promise.all(source.remotes.map((remote) => this.#open(source, remote)));
      if (incoming[0].streamed) streams.push([source, incoming]);
      else values.push([source, await combine(source, incoming)]);
    }
    for (const [source, incoming] of streams) {
      const stream = download.over ? undefined : await combine(source, incoming);
      if (download.over) return;
      replacing(source, true);
      await source.state.set(stream);
    }
    for (const [source, value] of values) {
      if (download.over) return;
      replacing(source, false);
      const result = source.state.set(value);
      if (result !== undefined) await result;
    }
  }

  stop(): void {
    this.#cancelTimer();
  }

  async #open({ name, state }: StateSource, remote: Remote): Promise<Incoming> {
    let chunk = await this.#read(remote);
    if (chunk.encoding === undefined) return { streamed: true, take: () => this.#stream(remote, chunk) };
    const parts = [chunk.bytes];
    for (let totalBytes = 0; !chunk.done; parts.push(chunk.bytes)) {
      totalBytes += chunk.bytes.length;
      if (totalBytes > MAX_VALUE_BYTES) throw this.#download.blame(remote, "it is too large for a value: stream it");
      chunk = await this.#read(remote);
    }
    try {
      const value = formatOf(name, state).decode({ encoding: chunk.encoding as Encoding, payload: concatBytes(parts) });
      return { streamed: false, take: () => value };
    } catch (cause) {
      throw this.#download.blame(remote, cause);
    }
  }

  #stream(remote: Remote, first: Chunk): ReadableStream<Uint8Array> {
    let next: Chunk | undefined = first;
    return new ReadableStream<Uint8Array>({
      pull: async (controller) => {
        const chunk = next ?? await this.#read(remote);
        next = undefined;
        if (chunk.bytes.length > 0 || !chunk.done) controller.enqueue(chunk.bytes);
        if (chunk.done) controller.close();
      },
    }, { highWaterMark: 2 });
  }

  /** Between two reads it is the user's `set` that has to make progress. */
  async #read(remote: Remote): Promise<Chunk> {
    this.#cancelTimer();
    const chunk = await this.#download.read(remote);
    this.#cancelTimer();
    if (this.#download.over) return chunk;
    this.#cancelTimer = this.#clock.after(this.#timeoutMs, () => {
      const message = `"set" of the state "${remote.key.name}" made no progress within "timeouts.state"`;
      this.#download.fail(new MusterError("state-failed", message));
    });
    return chunk;
  }
}

function combine({ state }: StateSource, incoming: readonly Incoming[]): unknown {
  return incoming.length > 1 ? state.merge!(incoming.map(({ take }) => take())) : incoming[0].take();
}
