/** The edge client. A send or a call is one request, repeated at another gateway only if it surely had no effect. */
import type { WaitOptions } from "../../api/message.ts";
import type { InputOf, Messages, Methods, OutputOf, Payload } from "../../api/schema.ts";
import { isSchema, validate } from "../../messaging/scopes/schemas.ts";
import { checkChoice, checkKeys, checkName } from "../../base/plain_checks.ts";
import { abortError, MusterError } from "../../base/errors.ts";
import { readBody } from "../../http/body.ts";
import { webPlatform } from "../../http/platform.ts";
import { onAbort } from "../../base/waiting.ts";
import { MAX_VALUE_BYTES } from "../../codec/codec.ts";
import { msgpack } from "../../codec/msgpack.ts";
import { checkTopic } from "../../wire/topic.ts";
import { DEFAULT_TIMEOUT_MS, LONGEST_TIMEOUT_MS, VALUE_TYPE } from "../protocol.ts";
import type { EdgeSubscription } from "./events.ts";
import { GatewayError, GatewayList } from "./gateway_list.ts";
import { checkOptions, type EdgeClientOptions } from "./options.ts";
import { ResumingSubscription } from "./subscription.ts";

/** Options of a client's `call`. */
export interface EdgeCallOptions extends WaitOptions {
  readonly headers?: Readonly<Record<string, string>>;
  /** Milliseconds, up to 60,000. Default 8,000. */
  readonly timeout?: number;
}

/** Options of a client's `send`. */
export interface EdgeSendOptions extends EdgeCallOptions {
  /** Default `"fifo"`. */
  readonly delivery?: "fifo" | "total";
  /** Sends only to the members and clients that subscribe to it. The grant must cover it. */
  readonly topic?: string;
}

/** Options of a client's `subscribe`. */
export interface EdgeSubscribeOptions extends WaitOptions {
  /** The topics, or patterns such as `"room/*"`, whose messages it gets beside those that have none. */
  readonly topics?: readonly string[];
}

/** Lets the gateway's own timeout come first, since that says whether anything was delivered. */
const GRACE_MS = 1000;
const CALL_KEYS = ["headers", "timeout", "signal"];

/**
 * Reaches a group through its gateways, with nothing but `fetch`. It is no member. While it has a subscription it
 * uses one WebSocket for everything, if the gateway offers that, and otherwise it holds nothing open.
 *
 * ```ts
 * import { EdgeClient } from "@muster/cluster/edge";
 *  *
 * const client = new EdgeClient({ urls: ["https://a.example/relay"], token: "...", messages: { said: z.string() } });
 * await client.send("said", "hello");
 * for await (const event of client.subscribe(["said"])) console.log(event);
 * ```
 */
export class EdgeClient<const M extends Messages = Messages, const C extends Methods = Methods> {
  readonly #gateways: GatewayList;
  readonly #messages: Messages | undefined;
  readonly #methods: Methods | undefined;

  /** Checks the options. It makes no request. */
  constructor(options: EdgeClientOptions<M, C>) {
    checkOptions(options);
    this.#gateways = new GatewayList(options, webPlatform(options.fetch));
    this.#messages = options.messages;
    this.#methods = options.methods;
  }

  /** Sends to the group or a topic, and resolves once the receivers in the gateway's site have the message. */
  async send<T extends keyof M & string>(type: T, data: InputOf<M[T]>, options: EdgeSendOptions = {}): Promise<void> {
    checkKeys(options, [...CALL_KEYS, "delivery", "topic"], "send");
    const { delivery, topic } = options;
    if (topic !== undefined) checkTopic(topic);
    checkChoice("delivery", delivery, ["fifo", "total"]);
    checkPayload(`"${type}"`, lookUp("type", type, this.#messages), data);
    await this.#request("send", { type, data, delivery, topic }, options);
  }

  /** Calls a method at the member that the gateway chooses. Its handler runs at most once. */
  async call<K extends keyof C & string>(
    method: K,
    input: InputOf<C[K]["input"]>,
    options: EdgeCallOptions = {},
  ): Promise<OutputOf<C[K]["output"]>> {
    checkKeys(options, CALL_KEYS, "call");
    checkPayload(`The input of "${method}"`, lookUp("method", method, this.#methods)?.input, input);
    return await this.#request("call", { method, input }, options) as OutputOf<C[K]["output"]>;
  }

  /**
   * Yields the messages of these types from its first `connected` on, until the loop is left or the signal aborts.
   * It reconnects by itself, and resumes with no gap or duplicate, or yields `gap`. It throws if the token is refused.
   */
  subscribe<T extends keyof M & string>(
    types: readonly T[],
    options: EdgeSubscribeOptions = {},
  ): EdgeSubscription<M, T> {
    checkKeys(options, ["signal", "topics"], "subscribe");
    if (!Array.isArray(types) || types.length === 0) throw new TypeError("subscribe takes a list of one or more types");
    for (const type of types) lookUp("type", type, this.#messages);
    return new ResumingSubscription(this.#gateways, [...types], options.topics, options.signal) as EdgeSubscription<
      M,
      T
    >;
  }

  async #request(action: "send" | "call", fields: Record<string, unknown>, options: EdgeCallOptions): Promise<unknown> {
    const { headers, signal, timeout = DEFAULT_TIMEOUT_MS } = options;
    if (timeout > LONGEST_TIMEOUT_MS) throw new RangeError(`"timeout" may be ${LONGEST_TIMEOUT_MS} at most`);
    if (signal?.aborted) throw abortError(`The ${action}`, signal);
    const gateways = this.#gateways;
    const request = new AbortController();
    const cancelTimer = gateways.platform.clock.after(timeout + GRACE_MS, () => request.abort());
    const unlisten = onAbort(signal, () => request.abort());
    try {
      for (let tries = 1;; tries++) {
        const index = gateways.current;
        try {
          const response = await gateways.post(index, action, { ...fields, headers, timeout }, request.signal);
          return await outputOf(response).catch((error) => Promise.reject(gateways.unreachable(index, error)));
        } catch (error) {
          if (signal?.aborted) throw abortError(`The ${action}`, signal, "maybe");
          if ((error as MusterError).code === "handler-failed") throw error;
          // A 404 for a topic is that of a released gateway.
          const declined = error instanceof GatewayError && error.delivered === "no" &&
            (error.status === 503 || (error.status === 404 && fields.topic !== undefined));
          if (declined || request.signal.aborted || (error as MusterError).code === "unreachable") {
            gateways.failed(index);
          }
          if (request.signal.aborted) {
            throw new MusterError("timeout", `The gateway did not answer in ${timeout} ms`, { delivered: "maybe" });
          }
          // Any other failure may have come after the request took effect.
          if (!declined || tries >= gateways.count) throw error;
        }
      }
    } finally {
      cancelTimer();
      unlisten();
    }
  }
}

/** Without schemas any name will do. */
function lookUp<T>(what: string, name: string, table: Readonly<Record<string, T>> | undefined): T | undefined {
  checkName(what, name);
  if (table) checkChoice(what, name, Object.keys(table));
  return table?.[name];
}

/** Between client and gateway all is MessagePack, so the payload's own codec plays no part. */
function checkPayload(subject: string, payload: Payload | undefined, data: unknown): void {
  if (payload) validate(subject, isSchema(payload) ? payload : payload.schema, data);
}

async function outputOf(response: Response): Promise<unknown> {
  const bytes = await readBody(response, MAX_VALUE_BYTES);
  if (response.headers.get("content-type") !== VALUE_TYPE) throw new Error("its answer is not that of a gateway");
  return (msgpack.decode(bytes) as { output?: unknown }).output;
}
