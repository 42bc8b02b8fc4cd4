/** The requests that wait for a reply, which may come on any connection from the node that was asked. */
import type { Clock } from "../base/adapter.ts";
import { abortError, type Delivered, MusterError } from "../base/errors.ts";
import type { ChirpSettings } from "./settings.ts";
import type { ChirpMessage, ChirpRequestOptions } from "./types.ts";

/** Whom a request is put to. */
export interface Asked {
  readonly address: string;
  /** Sends the request. */
  send(signal: AbortSignal | undefined): Promise<void>;
  /** Whether a message from this node can be the reply. */
  is(remoteIdentity: Uint8Array): boolean;
}

interface AwaitedReply {
  readonly asked: Asked;
  readonly resolve: (reply: ChirpMessage) => void;
  readonly close: () => void;
  /** Whether a request that a node put to itself has come round, so that the next message is its reply. */
  looped: boolean;
}

const keyOf = (identity: Uint8Array): string => String.fromCharCode.apply(null, identity as unknown as number[]);

export class Requests {
  readonly #clock: Clock;
  readonly #settings: ChirpSettings;
  readonly #pending = new Map<string, AwaitedReply>();

  constructor(clock: Clock, settings: ChirpSettings) {
    this.#clock = clock;
    this.#settings = settings;
  }

  get size(): number {
    return this.#pending.size;
  }

  /** Sends a request and waits for its reply. */
  ask(asked: Asked, identity: Uint8Array, { signal, timeout }: ChirpRequestOptions): Promise<ChirpMessage> {
    const key = keyOf(identity);
    this.#admit(key, timeout);
    return new Promise((resolve, reject) => {
      // Withdraws a request that is still queued, so that it does not leave after its caller was told that it failed.
      const withdrawal = signal === undefined && timeout === undefined ? undefined : new AbortController();
      const sending = asked.send(withdrawal?.signal);
      const arrived: Delivered = this.#settings.synchronous ? "yes" : "maybe";
      let cancelTimer: (() => void) | undefined;

      const settle = (): boolean => {
        if (this.#pending.get(key) !== pending) return false;
        cancelTimer?.();
        signal?.removeEventListener("abort", abort);
        return this.#pending.delete(key);
      };
      const giveUp = (explain: (delivered: Delivered) => MusterError): void => {
        settle();
        withdrawal?.abort();
        sending.then(() => arrived, (error: MusterError) => error.delivered).then((delivered) =>
          reject(explain(delivered))
        );
      };
      const abort = (): void =>
        giveUp((delivered) => abortError(`The request to ${asked.address}`, signal!, delivered));
      const wait = (waitMs: number): void => {
        const message =
          `${asked.address} did not reply in ${waitMs} ms: check that its handler replies, or raise "timeout"`;
        cancelTimer = this.#clock.after(
          waitMs,
          () => giveUp((delivered) => new MusterError("timeout", message, { delivered })),
        );
      };
      const pending: AwaitedReply = {
        asked,
        looped: false,
        resolve: (reply) => settle() && resolve(reply),
        close: () =>
          giveUp((delivered) =>
            new MusterError("closed", "The chirp node was closed before the reply came", { delivered })
          ),
      };

      this.#pending.set(key, pending);
      signal?.addEventListener("abort", abort);
      if (timeout !== undefined) wait(timeout);
      sending.then(
        () => timeout === undefined && this.#pending.get(key) === pending && wait(this.#settings.timeoutMs),
        (error) => settle() && reject(error),
      ).catch(reject);
    });
  }

  /** What settles the request that a message answers, if there is one. */
  claim(identity: Uint8Array, remoteIdentity: Uint8Array, fromSelf: boolean): AwaitedReply["resolve"] | undefined {
    const pending = this.#pending.get(keyOf(identity));
    if (pending === undefined || !pending.asked.is(remoteIdentity)) return undefined;
    return fromSelf && !pending.looped ? undefined : pending.resolve;
  }

  /** Notes that a message from this very node is going to its handler. */
  noteLoop(identity: Uint8Array): void {
    const pending = this.#pending.get(keyOf(identity));
    if (pending !== undefined) pending.looped = true;
  }

  /** Rejects every request, once its send has settled. */
  close(): void {
    for (const pending of this.#pending.values()) pending.close();
  }

  #admit(key: string, timeout: number | undefined): void {
    if (timeout !== undefined && !(typeof timeout === "number" && timeout > 0)) {
      throw new RangeError(`A request's "timeout" is a number of milliseconds above 0, not ${String(timeout)}`);
    }
    if (this.#pending.has(key)) throw new TypeError(`A request with this "identity" is waiting already: use another`);
    if (this.#pending.size >= this.#settings.maxQueuedMessages) {
      const remedy = `await some, or raise "maxQueuedMessages"`;
      throw new MusterError("overloaded", `${this.#pending.size} requests wait for replies already: ${remedy}`);
    }
  }
}
