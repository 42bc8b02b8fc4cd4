/** The gateways of one client, of which it uses one until that fails, and the errors that their answers become. */
import { z } from "zod";
import { type Delivered, type ErrorCode, MusterError, reasonOf } from "../../base/errors.ts";
import { readBody } from "../../http/body.ts";
import type { HttpPlatform } from "../../http/platform.ts";
import { retryAfterOf } from "../../http/retry_after.ts";
import { isInClear, routeUnder } from "../../http/urls.ts";
import { msgpack } from "../../codec/msgpack.ts";
import { VALUE_TYPE } from "../protocol.ts";

const ERROR_BYTES = 64 * 1024;
const PROXY_CODES: Record<number, ErrorCode> = { 408: "timeout", 413: "too-large", 429: "overloaded", 504: "timeout" };
const failureSchema = z.object({
  error: z.string(),
  code: z.string().transform((code) => code as ErrorCode),
  delivered: z.enum(["no", "maybe", "yes"]),
  remoteCode: z.string().optional(),
});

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

export class GatewayList {
  readonly platform: HttpPlatform;
  readonly #urls: readonly URL[];
  readonly #token: string;
  #current = 0;

  /** Throws a `TypeError` for a URL that is malformed or would expose the token. */
  constructor(urls: readonly string[], token: string, insecure: boolean, platform: HttpPlatform) {
    this.platform = platform;
    this.#urls = urls.map((url) => parseUrl(url, insecure));
    this.#token = token;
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
    if (index === this.#current) this.#current = (index + 1) % this.count;
  }

  /** Resolves with a successful response, whose body is unread. Otherwise it throws a `MusterError`. */
  async post(index: number, action: string, body: object, signal: AbortSignal): Promise<Response> {
    const base = this.#urls[index];
    const where = routeUnder(base, `edge/${action}`);
    const response = await this.platform.fetch(where + base.search, {
      method: "POST",
      headers: { authorization: `Bearer ${this.#token}`, "content-type": VALUE_TYPE },
      body: msgpack.encode(body) as Uint8Array<ArrayBuffer>,
      redirect: "manual",
      signal,
    }).catch((error) => {
      throw this.unreachable(index, error);
    });
    if (response.status === 200) return response;
    const { status, headers } = response;
    const told = await readBody(response, ERROR_BYTES)
      .then((bytes) => failureSchema.parse(JSON.parse(new TextDecoder().decode(bytes)))).catch(() => undefined);
    const cause = told?.error ??
      (status < 400 ? "Redirects are not followed: give the gateway's own URL" : `Is a bridge with "clients" there?`);
    const code = told?.code ?? PROXY_CODES[status] ?? (status < 500 ? "refused" : "unreachable");
    throw new GatewayError(code, this.#redact(`${where} answered ${status}. ${cause}`), {
      status,
      delivered: told?.delivered ?? (status < 500 ? "no" : "maybe"),
      remoteCode: told?.remoteCode,
      retryAfter: retryAfterOf(headers),
    });
  }

  /** The error for a request or response that broke. It has no `cause`, which might hold the request's headers. */
  unreachable(index: number, thrown: unknown): MusterError {
    const reason = reasonOf((thrown as Error | undefined)?.cause ?? thrown);
    const { origin } = this.#urls[index];
    const message = `${origin} failed: ${reason}. Check "urls", and for a page the gateway's "origins"`;
    return new MusterError("unreachable", this.#redact(message), { delivered: "maybe" });
  }

  #redact(text: string): string {
    return text.replaceAll(this.#token, "[token]");
  }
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
