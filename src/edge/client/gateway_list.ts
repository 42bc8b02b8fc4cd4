/** The gateways of one client, of which it uses one until that fails, and the errors that their answers become. */
import { type Delivered, type ErrorCode, MusterError, reasonOf } from "../../base/errors.ts";
import { abortable } from "../../base/waiting.ts";
import { readBody } from "../../http/body.ts";
import type { HttpPlatform } from "../../http/platform.ts";
import { retryAfterOf } from "../../http/retry_after.ts";
import { isInClear, routeUnder } from "../../http/urls.ts";
import { msgpack } from "../../codec/msgpack.ts";
import { type Action, VALUE_TYPE } from "../protocol.ts";
import { checkToken, type EdgeClientOptions } from "./options.ts";
import { GatewaySocket, type WebSocketClass } from "./socket.ts";

const ERROR_BYTES = 64 * 1024;
const PROXY_CODES: Record<number, ErrorCode> = { 408: "timeout", 413: "too-large", 429: "overloaded", 504: "timeout" };
/** For how long a gateway that answered over HTTP and took no WebSocket is not asked for one again. */
const NO_SOCKET_MS = 60_000;
/** A larger request goes over HTTP, where it holds up no others. */
const SOCKET_BODY_BYTES = 64 * 1024;

/** A gateway's own account of a failure. */
interface FailureBody {
  readonly error: string;
  readonly code: ErrorCode;
  readonly delivered: Delivered;
  readonly remoteCode?: string;
}

/** What a {@link GatewayError} says about the answer. */
export interface GatewayErrorDetails {
  readonly status: number;
  readonly delivered: Delivered;
  readonly remoteCode?: string;
  readonly retryAfter?: number;
}

/** A gateway, or a proxy before it, answered with a failure. */
export class GatewayError extends MusterError {
  /** The HTTP status. A browser shows a redirect as 0. */
  readonly status: number;
  /** The `code` of what a method's handler threw, if that was a string. */
  readonly remoteCode: string | undefined;
  /** The milliseconds that the answer asked the client to wait. */
  readonly retryAfter: number | undefined;

  /** Makes the error for one answer. */
  constructor(code: ErrorCode, message: string, details: GatewayErrorDetails) {
    super(code, message, details);
    this.status = details.status;
    this.remoteCode = details.remoteCode;
    this.retryAfter = details.retryAfter;
  }
}

/** A socket is held only while there is a subscription, and sends and calls then share it. */
export class GatewayList {
  readonly platform: HttpPlatform;
  readonly #urls: readonly URL[];
  readonly #token: EdgeClientOptions["token"];
  readonly #WebSocket: WebSocketClass | undefined;
  readonly #sockets = new Map<number, GatewaySocket>();
  readonly #noSocketUntil: number[] = [];
  /** For keeping it out of errors. */
  #lastToken: string | undefined;
  #subscriptions = 0;
  #current = 0;

  /** Throws a `TypeError` for a URL that is malformed or would expose the token. */
  constructor({ urls, token, insecure = false, fetch, WebSocket }: EdgeClientOptions, platform: HttpPlatform) {
    const standard = fetch ? undefined : (globalThis as { WebSocket?: WebSocketClass }).WebSocket;
    this.platform = platform;
    this.#urls = urls.map((url) => parseUrl(url, insecure));
    this.#token = token;
    this.#WebSocket = (WebSocket ?? standard) || undefined;
  }

  get count(): number {
    return this.#urls.length;
  }

  /** The index of the one in use. */
  get current(): number {
    return this.#current;
  }

  /** Moves on from one that failed. Requests that fail together move on once. */
  failed(index: number): void {
    this.#sockets.get(index)?.retire();
    if (index === this.#current) this.#current = (index + 1) % this.count;
  }

  /** Counts a subscription, until the result is called. */
  hold(): () => void {
    this.#subscriptions++;
    return () => {
      if (--this.#subscriptions === 0) this.#sockets.forEach((socket) => socket.retire());
    };
  }

  /** Resolves with a successful response, whose body is unread. Otherwise it throws a `MusterError`. */
  async post(index: number, action: Action, fields: Fields, signal: AbortSignal, refused = false): Promise<Response> {
    const base = this.#urls[index];
    // A released gateway would ignore a topic, and so send to everyone. It lacks these routes.
    const hasTopics = fields.topic !== undefined || fields.topics !== undefined;
    const where = routeUnder(base, `edge/${hasTopics ? "topics/" : ""}${action}`);
    const body = msgpack.encode(fields) as Uint8Array<ArrayBuffer>;
    const token = typeof this.#token === "function" ? await fetchToken(this.#token, refused, signal) : this.#token;
    this.#lastToken = token;
    const opening = action === "subscribe" ? this.#socketTo(index) : undefined;
    if (opening) await abortable(opening.opened, signal, "The subscription");
    const socket = this.#sockets.get(index);
    const bySocket = socket?.open && socket.usable && (action === "subscribe" || body.length <= SOCKET_BODY_BYTES);
    const answer = bySocket ? socket.fetch(action, token, body, signal) : this.platform.fetch(where + base.search, {
      method: "POST",
      headers: { ...token && { authorization: `Bearer ${token}` }, "content-type": VALUE_TYPE },
      ...!token && { credentials: "include" },
      body,
      redirect: "manual",
      signal,
    });
    const response = await answer.catch((error) => Promise.reject(this.unreachable(index, error, token)));
    const { status, headers } = response;
    if (status === 200) {
      if (opening && !await opening.opened) this.#noSocketUntil[index] = this.platform.clock.now() + NO_SOCKET_MS;
      return response;
    }
    const told = await readBody(response, ERROR_BYTES).then(parseFailure).catch(() => undefined);
    // A socket keeps the cookies that it was opened with, and the page may have newer ones.
    const staleCookies = bySocket && !token && (status === 401 || status === 403);
    if (!refused && (staleCookies || (status === 401 && typeof this.#token === "function"))) {
      if (staleCookies) socket.retire();
      return await this.post(index, action, fields, signal, true);
    }
    const missing = `Is a bridge with "clients" there${hasTopics ? ", of a release with topics" : ""}?`;
    const cause = told?.error ?? (status < 400 ? "Redirects are not followed: give the gateway's own URL" : missing);
    const code = told?.code ?? PROXY_CODES[status] ?? (status < 500 ? "refused" : "unreachable");
    throw new GatewayError(code, redact(`${where} answered ${status}. ${cause}`, token), {
      status,
      delivered: told?.delivered ?? (status < 500 ? "no" : "maybe"),
      remoteCode: told?.remoteCode,
      retryAfter: retryAfterOf(headers),
    });
  }

  /** The error for a request or response that broke. It has no `cause`, which might hold the request's headers. */
  unreachable(index: number, thrown: unknown, token = this.#lastToken): MusterError {
    const reason = reasonOf((thrown as Error | undefined)?.cause ?? thrown);
    const { origin } = this.#urls[index];
    const message = `${origin} failed: ${reason}. Check "urls", and for a page the gateway's "origins"`;
    return new MusterError("unreachable", redact(message, token), { delivered: "maybe" });
  }

  /** Its socket, which may still be opening. Nothing if HTTP is to be used. */
  #socketTo(index: number): GatewaySocket | undefined {
    const { clock } = this.platform;
    const base = this.#urls[index];
    if (!this.#WebSocket || clock.now() < this.#noSocketUntil[index]) return undefined;
    if (!this.#sockets.get(index)?.usable) {
      const url = routeUnder(base, "edge/socket").replace("http", "ws") + base.search;
      this.#sockets.set(index, new GatewaySocket(this.#WebSocket, url, clock));
    }
    return this.#sockets.get(index);
  }
}

type Fields = Readonly<Record<string, unknown>>;

async function fetchToken(
  source: Exclude<EdgeClientOptions["token"], string | undefined>,
  refused: boolean,
  signal: AbortSignal,
): Promise<string> {
  try {
    const token = await abortable(Promise.resolve(source({ refused })), signal, "The wait for it");
    checkToken(token);
    signal.throwIfAborted();
    return token;
  } catch (cause) {
    throw new MusterError("handler-failed", `The function "token" gave none: ${reasonOf(cause)}`, { cause });
  }
}

function parseFailure(bytes: Uint8Array): FailureBody | undefined {
  const told = JSON.parse(new TextDecoder().decode(bytes));
  const texts = [told.error, told.code, told.remoteCode ?? ""];
  return texts.every((text) => typeof text === "string") && ["no", "maybe", "yes"].includes(told.delivered)
    ? told
    : undefined;
}

function redact(text: string, token: string | undefined): string {
  return token ? text.replaceAll(token, "[token]") : text;
}

/** The text is not quoted in errors, since a mistaken one may hold a secret. */
function parseUrl(text: string, insecure: boolean): URL {
  const base = text.startsWith("/") ? (globalThis as { location?: { href: string } }).location?.href : undefined;
  const url = URL.canParse(text, base) ? new URL(text, base) : undefined;
  if (!url || !/^https?:$/.test(url.protocol) || url.username || url.password) {
    throw new TypeError(`Each of "urls" must be of the form https://host/path, or in a page /path`);
  }
  if (insecure || !isInClear(url)) return url;
  throw new TypeError(`${url.origin} would carry the token in clear: use https, or set "insecure: true"`);
}
