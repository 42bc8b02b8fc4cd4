import { concatBytes } from "../../bytes.ts";
import { MusterError, reasonOf } from "../../errors.ts";
import { deferred } from "../../waiting.ts";
import { MAX_VALUE_BYTES } from "../../wire/codec.ts";
import type { Encoding } from "../../wire/message.ts";
import type { ValueState } from "../api/state.ts";
import type { Namespace } from "../namespace.ts";
import type { Peer } from "../roster.ts";
import type { Session } from "../session.ts";
import type { Source } from "./plan.ts";
import { type Chunk, formatOf, type SnapshotKey } from "./snapshots.ts";

/** Why a transfer did not set the state. */
export interface Setback {
  readonly error: MusterError;
  /** The provider at fault. With none, the fault is this member's, and another provider would not help. */
  readonly provider?: Peer;
}

/** One provider's state. A stream is read on only once it is taken. */
interface Copy {
  readonly streamed: boolean;
  take(): unknown;
}

/** The reader's half of a state transfer: fetches the states of one scope as they were at one cut, and sets them. */
export class Transfer {
  readonly #session: Session;
  readonly #namespace: Pick<Namespace, "name" | "states">;
  readonly #epoch: string;
  readonly #sources: readonly Source[];
  readonly #providers = new Map<string, Peer>();
  /** The snapshots that their providers still keep. */
  readonly #unread = new Set<{ readonly key: SnapshotKey; readonly provider: Peer }>();
  /** Settles at the first setback, so that user code which ignores a failed stream cannot hold the scope up. */
  readonly #setback = deferred<Setback>();
  #cancelTimer = (): void => {};
  #over = false;

  constructor(
    session: Session,
    namespace: Pick<Namespace, "name" | "states">,
    epoch: string,
    sources: readonly Source[],
  ) {
    this.#session = session;
    this.#namespace = namespace;
    this.#epoch = epoch;
    this.#sources = sources;
    for (const { name, providers } of sources) {
      for (const id of providers) {
        const provider = session.roster.get(id)!;
        this.#providers.set(id, provider);
        this.#unread.add({ key: { epoch, scope: namespace.name, name }, provider });
      }
    }
  }

  get providers(): string[] {
    return [...this.#providers.keys()];
  }

  /** Resolves to nothing when every state is set. Never rejects. */
  async run(): Promise<Setback | undefined> {
    const applied = this.#apply().catch((cause): Setback => {
      return { error: new MusterError("state-failed", `Setting the state failed: ${reasonOf(cause)}`, { cause }) };
    });
    const setback = await Promise.race([this.#setback.promise, applied]);
    this.cancel();
    return setback;
  }

  /** Tells the providers that their snapshots are not needed. */
  cancel(): void {
    const { requester, system, stopped } = this.#session;
    this.#over = true;
    this.#cancelTimer();
    for (const { key, provider } of this.#unread) {
      if (provider.gone || stopped) continue;
      (async () => await requester.call(system, provider.member, "drop", key))().catch(() => {});
    }
    this.#unread.clear();
  }

  /**
   * Values are fetched first and set last, together, so that a setback leaves none half applied. Streams are set one
   * after another, so a setback can come between two. Holding back their ends until all are read would hang a `set`
   * that waits for another, as two that share a lock do.
   */
  async #apply(): Promise<undefined> {
    const values: [ValueState<unknown>, unknown][] = [];
    const streams: [ValueState<unknown>, Copy[]][] = [];
    for (const { name, providers } of this.#sources) {
      const state = this.#namespace.states.get(name);
      if (!state) continue;
      const copies = await Promise.all(providers.map((id) => this.#open(name, state, this.#providers.get(id)!)));
      if (copies[0].streamed) streams.push([state, copies]);
      else values.push([state, await combine(state, copies)]);
    }
    for (const [state, copies] of streams) {
      const stream = this.#over ? undefined : await combine(state, copies);
      if (!this.#over) await state.set(stream);
    }
    for (const [state, value] of values) {
      const result = this.#over ? undefined : state.set(value);
      if (result !== undefined) await result;
    }
  }

  async #open(name: string, state: ValueState<unknown>, provider: Peer): Promise<Copy> {
    const key = { epoch: this.#epoch, scope: this.#namespace.name, name };
    let chunk = await this.#read(key, provider);
    if (chunk.encoding === undefined) return { streamed: true, take: () => this.#stream(key, provider, chunk) };
    const parts = [chunk.bytes];
    for (let totalBytes = 0; !chunk.done; parts.push(chunk.bytes)) {
      totalBytes += chunk.bytes.length;
      if (totalBytes > MAX_VALUE_BYTES) throw this.#blame(provider, name, "it is too large for a value: stream it");
      chunk = await this.#read(key, provider);
    }
    try {
      const value = formatOf(name, state).decode({ encoding: chunk.encoding as Encoding, payload: concatBytes(parts) });
      return { streamed: false, take: () => value };
    } catch (cause) {
      throw this.#blame(provider, name, cause);
    }
  }

  #stream(key: SnapshotKey, provider: Peer, first: Chunk): ReadableStream<Uint8Array> {
    let next: Chunk | undefined = first;
    return new ReadableStream<Uint8Array>({
      pull: async (controller) => {
        const chunk = next ?? await this.#read(key, provider);
        next = undefined;
        if (chunk.bytes.length > 0 || !chunk.done) controller.enqueue(chunk.bytes);
        if (chunk.done) controller.close();
      },
    }, { highWaterMark: 2 });
  }

  async #read(key: SnapshotKey, provider: Peer): Promise<Chunk> {
    const { requester, system, clock, settings: { timeouts } } = this.#session;
    this.#cancelTimer();
    let chunk: Chunk;
    try {
      if (provider.gone || this.#over) throw new MusterError("member-left", "it has left");
      chunk = await requester.call(system, provider.member, "read", key, { timeout: timeouts.state }) as Chunk;
    } catch (cause) {
      throw this.#blame(provider, key.name, cause);
    }
    for (const entry of this.#unread) {
      if (chunk.done && entry.provider === provider && entry.key.name === key.name) this.#unread.delete(entry);
    }
    this.#cancelTimer();
    if (this.#over) return chunk;
    this.#cancelTimer = clock.after(timeouts.state, () => {
      const message = `"set" of the state "${key.name}" made no progress within "timeouts.state"`;
      this.#setback.resolve({ error: new MusterError("state-failed", message) });
    });
    return chunk;
  }

  #blame(provider: Peer, name: string, cause: unknown): MusterError {
    const reason = (cause as { reason?: string }).reason ?? reasonOf(cause);
    const message = `Could not get the state "${name}" from ${provider.member.name}: ${reason}`;
    const error = new MusterError("state-failed", message, { cause });
    this.#setback.resolve({ error, provider });
    return error;
  }
}

function combine(state: ValueState<unknown>, copies: readonly Copy[]): unknown {
  return copies.length > 1 ? state.merge!(copies.map(({ take }) => take())) : copies[0].take();
}
