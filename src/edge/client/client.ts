/** The edge client. A send or a call is one request, repeated at another gateway only if it surely had no effect. */
import { z } from "zod";
import type { WaitOptions } from "../../api/message.ts";
import type { InputOf, Messages, Methods, OutputOf, Payload } from "../../api/schema.ts";
import { PayloadFormat } from "../../messaging/scopes/payload_format.ts";
import { isSchema } from "../../messaging/scopes/schemas.ts";
import { callback, checkChoice, checkKeys, checkName, parseOptions } from "../../base/checks.ts";
import { schemas } from "../../messaging/scopes/schema_options.ts";
import { abortError, MusterError } from "../../base/errors.ts";
import { readBody } from "../../http/body.ts";
import { webPlatform } from "../../http/platform.ts";
import { tokensSchema } from "../../http/token.ts";
import { onAbort } from "../../base/waiting.ts";
import { MAX_VALUE_BYTES } from "../../codec/codec.ts";
import { msgpack } from "../../codec/msgpack.ts";
import { DEFAULT_TIMEOUT_MS, LONGEST_TIMEOUT_MS, VALUE_TYPE } from "../protocol.ts";
import type { EdgeEvent } from "./events.ts";
import { GatewayError, GatewayList } from "./gateway_list.ts";
import { EdgeSubscription } from "./subscription.ts";

/** Options of {@link EdgeClient}. */
export interface EdgeClientOptions<M extends Messages = Messages, C extends Methods = Methods> {
  /** Where the gateways of one site are mounted. In a page, a path is taken to be on the page's own origin. */
  readonly urls: readonly string[];
  /** The token of one of the gateways' grants. */
  readonly token: string;
  /** The group's schemas. They give the types, and refuse wrong data without a request. The gateway checks it anyway. */
  readonly messages?: M;
  readonly methods?: C;
  /** Allows plain `http:` beyond loopback. */
  readonly insecure?: boolean;
  /** Replaces the global `fetch`, for instance by a Worker's service binding. */
  readonly fetch?: (url: string, init: RequestInit) => Promise<Response>;
}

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
}

/** Lets the gateway's own timeout come first, since that says whether anything was delivered. */
const GRACE_MS = 1000;
const CALL_KEYS = ["headers", "timeout", "signal"];
const schema = z.strictObject({
  urls: z.array(z.string()).min(1),
  token: tokensSchema.refine((token) => typeof token === "string", "expected one token"),
  messages: schemas.messages.optional(),
  methods: schemas.methods.optional(),
  insecure: z.boolean().optional(),
  fetch: callback().optional(),
});

/**
 * Reaches a group through its gateways, with nothing but `fetch`. It is no member and holds nothing open by itself.
 *
 * ```ts
 * import { EdgeClient } from "@muster/cluster/edge";
 * import { z } from "zod";
 *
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
    const checked = parseOptions<EdgeClientOptions>(schema, options, "EdgeClient");
    this.#gateways = new GatewayList(
      checked.urls,
      checked.token,
      checked.insecure ?? false,
      webPlatform(checked.fetch),
    );
    this.#messages = checked.messages;
    this.#methods = checked.methods;
  }

  /** Multicasts a message, and resolves once the members of the gateway's site have received it. */
  async send<T extends keyof M & string>(type: T, data: InputOf<M[T]>, options: EdgeSendOptions = {}): Promise<void> {
    checkKeys(options, [...CALL_KEYS, "delivery"], "send");
    checkChoice("delivery", options.delivery, ["fifo", "total"]);
    validate(`"${type}"`, lookUp("type", type, this.#messages), data);
    await this.#request("send", { type, data, delivery: options.delivery }, options);
  }

  /** Calls a method at the member that the gateway chooses. Its handler runs at most once. */
  async call<K extends keyof C & string>(
    method: K,
    input: InputOf<C[K]["input"]>,
    options: EdgeCallOptions = {},
  ): Promise<OutputOf<C[K]["output"]>> {
    checkKeys(options, CALL_KEYS, "call");
    validate(`The input of "${method}"`, lookUp("method", method, this.#methods)?.input, input);
    return await this.#request("call", { method, input }, options) as OutputOf<C[K]["output"]>;
  }

  /**
   * Yields the multicasts of these types from its first `connected` on, until the loop is left or the signal aborts.
   * It reconnects by itself, and resumes with no gap or duplicate, or yields `gap`. It throws if the token is refused.
   */
  subscribe<T extends keyof M & string>(
    types: readonly T[],
    options: WaitOptions = {},
  ): AsyncIterableIterator<EdgeEvent<M, T>> {
    checkKeys(options, ["signal"], "subscribe");
    if (!Array.isArray(types) || types.length === 0) throw new TypeError("subscribe takes a list of one or more types");
    for (const type of types) lookUp("type", type, this.#messages);
    return new EdgeSubscription(this.#gateways, [...types], options.signal) as AsyncIterableIterator<EdgeEvent<M, T>>;
  }

  async #request(action: "send" | "call", fields: object, options: EdgeCallOptions): Promise<unknown> {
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
          const declined = error instanceof GatewayError && error.status === 503 && error.delivered === "no";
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
function validate(subject: string, payload: Payload | undefined, data: unknown): void {
  if (payload) new PayloadFormat(subject, isSchema(payload) ? payload : payload.schema).encode(data);
}

async function outputOf(response: Response): Promise<unknown> {
  const bytes = await readBody(response, MAX_VALUE_BYTES);
  if (response.headers.get("content-type") !== VALUE_TYPE) throw new Error("its answer is not that of a gateway");
  return (msgpack.decode(bytes) as { output?: unknown }).output;
}
