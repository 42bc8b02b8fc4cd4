/**
 * A client's subscription, through one connection after another. It keeps a cursor, with which any gateway can resume
 * it, and reads only while its consumer asks for more.
 */
import { MusterError } from "../../base/errors.ts";
import { onAbort } from "../../base/waiting.ts";
import { msgpack } from "../../codec/msgpack.ts";
import { checkTopic, coversTopic } from "../../wire/topic.ts";
import { DelimitedReader, KEEP_ALIVE_MS, type Mark, parseFrame, STREAM_TYPE, type StreamFrame } from "../protocol.ts";
import type { EdgeEvent, EdgeSubscription } from "./events.ts";
import { GatewayError, type GatewayList } from "./gateway_list.ts";

/** Two keep-alives have failed to come. */
const SILENCE_MS = 2 * KEEP_ALIVE_MS + 2000;
const FIRST_BACKOFF_MS = 100;
const LONGEST_BACKOFF_MS = 10_000;

export class ResumingSubscription implements EdgeSubscription {
  readonly #gateways: GatewayList;
  readonly #types: readonly string[];
  readonly #ending = new AbortController();
  readonly #events: AsyncGenerator<EdgeEvent, undefined>;
  #topics: readonly string[];
  /** Ends the present connection. */
  #request: AbortController | undefined;
  #place: { lineage: string; at: number; marks: Map<string, Mark> } | undefined;
  /** What the consumer was last told. */
  #state: "connected" | "disconnected" | undefined;
  #failures = 0;

  constructor(gateways: GatewayList, types: readonly string[], topics: readonly string[] = [], signal?: AbortSignal) {
    this.#gateways = gateways;
    this.#types = types;
    this.#topics = checkedTopics(topics);
    this.#events = this.#follow(signal);
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  next(): Promise<IteratorResult<EdgeEvent>> {
    return this.#events.next();
  }

  /** Unlike a generator's own, it does not wait for a pending `next`. */
  return(): Promise<IteratorResult<EdgeEvent>> {
    this.#ending.abort();
    return this.#events.return(undefined);
  }

  setTopics(topics: readonly string[]): void {
    this.#topics = checkedTopics(topics);
    this.#request?.abort();
  }

  async *#follow(outer: AbortSignal | undefined): AsyncGenerator<EdgeEvent, undefined> {
    const gateways = this.#gateways;
    const { signal } = this.#ending;
    const unlisten = onAbort(outer, () => this.#ending.abort());
    const release = gateways.hold();
    try {
      while (!signal.aborted && !outer?.aborted) {
        const [index, topics] = [gateways.current, this.#topics];
        try {
          yield* this.#listen(index);
        } catch (thrown) {
          if (signal.aborted) return;
          if (topics !== this.#topics) continue;
          const error = thrown instanceof MusterError ? thrown : gateways.unreachable(index, thrown);
          if (isFinal(error, this.#place !== undefined || this.#failures + 1 < gateways.count)) throw error;
          gateways.failed(index);
          if (this.#state !== "disconnected") yield { kind: this.#state = "disconnected", error };
          await this.#backOff(error instanceof GatewayError ? error.retryAfter : undefined);
        }
      }
    } finally {
      unlisten();
      release();
    }
  }

  /** One connection. It returns if the gateway ended that as planned, and otherwise throws. */
  async *#listen(index: number): AsyncGenerator<EdgeEvent> {
    const { clock } = this.#gateways.platform;
    const request = this.#request = new AbortController();
    const unlisten = onAbort(this.#ending.signal, () => request.abort());
    let reader: ReadableStreamDefaultReader<Uint8Array> | undefined;
    // A `fetch` that stays in the process may not end the body when its signal aborts.
    onAbort(request.signal, () => reader?.cancel().catch(() => {}));
    const unlessSilent = <T>(work: Promise<T>) => work.finally(clock.after(SILENCE_MS, () => request.abort()));
    try {
      const cursor = this.#place && { ...this.#place, marks: [...this.#place.marks.values()] };
      const body = {
        types: this.#types,
        ...this.#topics.length > 0 && { topics: this.#topics },
        ...cursor && { cursor },
      };
      const response = await unlessSilent(this.#gateways.post(index, "subscribe", body, request.signal));
      reader = response.body?.getReader();
      if (!reader || response.headers.get("content-type") !== STREAM_TYPE || request.signal.aborted) {
        throw new Error("its answer is not a subscription");
      }
      const frames = new DelimitedReader(() => unlessSilent(reader!.read()));
      // After a change of topics, a frame that has already come would move the place past messages of the new ones.
      for (let frame; (frame = await frames.next(parseFrame)) && !request.signal.aborted;) {
        for (const event of this.#take(frame)) {
          if (this.#ending.signal.aborted) return;
          // The rest of this frame was chosen for the topics before the change.
          const topic = request.signal.aborted && event.kind === "message" ? event.message.topic : undefined;
          if (topic === undefined || coversTopic(this.#topics, topic)) yield event;
        }
        if (frame.renew) return;
      }
      throw new Error("the subscription was ended");
    } catch (thrown) {
      throw request.signal.aborted ? new Error(`it was silent for ${SILENCE_MS} ms`) : thrown;
    } finally {
      unlisten();
      reader?.cancel().catch(() => {});
      request.abort();
    }
  }

  /** Moves past a frame, all of it or, if it is malformed, none. */
  #take({ lineage, at, marks, events: encoded }: StreamFrame): EdgeEvent[] {
    const events = encoded.map((event) => msgpack.decode(event) as EdgeEvent)
      .filter(({ kind }) => kind === "message" || kind === "gap");
    if (lineage !== undefined) this.#place = { lineage, at, marks: new Map() };
    else this.#failures = 0;
    const place = this.#place;
    if (!place) throw new Error("its first frame has no lineage");
    place.at = at;
    for (const mark of marks) place.marks.set(mark[0], mark);
    return this.#state === "connected" ? events : [{ kind: this.#state = "connected" }, ...events];
  }

  /** The wait doubles once every gateway has been tried. */
  #backOff(leastMs = 0): Promise<void> {
    const { platform: { clock, random }, count } = this.#gateways;
    const { signal } = this.#ending;
    const backoffMs = Math.min(FIRST_BACKOFF_MS * 2 ** Math.floor(this.#failures++ / count), LONGEST_BACKOFF_MS);
    return new Promise((resolve) => {
      const wake = () => {
        cancelTimer();
        unlisten();
        resolve();
      };
      const cancelTimer = clock.after(leastMs + backoffMs * (1 + random()) / 2, wake);
      const unlisten = onAbort(signal, wake);
      if (signal.aborted) wake();
    });
  }
}

function checkedTopics(topics: readonly string[]): readonly string[] {
  if (!Array.isArray(topics)) throw new TypeError(`"topics" must be a list`);
  for (const topic of topics) checkTopic(topic, true);
  return [...topics];
}

/**
 * Whether trying again cannot help. A 404 or a redirect may pass if the subscription has worked, since a proxy gives
 * them while a gateway is replaced, or if there is a gateway that it has yet to try.
 */
function isFinal(error: MusterError, mayPass: boolean): boolean {
  if (!(error instanceof GatewayError)) return false;
  const { status } = error;
  return [400, 401, 403, 413].includes(status) || (!mayPass && status < 500 && status !== 408 && status !== 429);
}
