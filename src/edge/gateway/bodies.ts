/** The bodies of clients' requests, and of the answers to them. */
import { z } from "zod";
import { RemoteError } from "../../api/errors.ts";
import { name } from "../../base/checks.ts";
import { type ErrorCode, MusterError, reasonOf } from "../../base/errors.ts";
import { HttpError } from "../../http/http_error.ts";
import { lossyJson } from "../../codec/lossy_json.ts";
import { json } from "../../codec/codec.ts";
import { msgpack } from "../../codec/msgpack.ts";
import { isTopic } from "../../wire/topic.ts";
import { DEFAULT_TIMEOUT_MS, type JournalCursor, LONGEST_TIMEOUT_MS, VALUE_TYPE } from "../protocol.ts";
import type { ClientRequest } from "./client_request.ts";
import { topicList } from "./clients_option.ts";
import { cursorSchema } from "./journal.ts";

interface Common {
  readonly headers?: Record<string, string>;
  readonly timeout: number;
}

export interface SendBody extends Common {
  readonly type: string;
  readonly data?: unknown;
  readonly topic?: string;
  readonly delivery?: "fifo" | "total";
}

export interface CallBody extends Common {
  readonly method: string;
  readonly input?: unknown;
}

export interface SubscribeBody {
  readonly types: string[];
  readonly topics: string[];
  readonly cursor?: JournalCursor;
}

const common = {
  headers: z.record(z.string(), z.string()).optional(),
  timeout: z.number().positive().max(LONGEST_TIMEOUT_MS).default(DEFAULT_TIMEOUT_MS),
};
export const sendBody: z.ZodType<SendBody> = z.object({
  type: name,
  data: z.unknown().optional(),
  topic: z.string().refine(isTopic, `expected 1 to 255 characters without a "*"`).optional(),
  delivery: z.enum(["fifo", "total"]).optional(),
  ...common,
});
export const callBody: z.ZodType<CallBody> = z.object({ method: name, input: z.unknown().optional(), ...common });
export const subscribeBody: z.ZodType<SubscribeBody> = z.object({
  types: z.array(name).min(1),
  topics: topicList.default([]),
  cursor: cursorSchema.optional(),
});

const JSON_TYPE = "application/json";
const REFUSALS: Record<number, ErrorCode> = {
  400: "invalid-data",
  408: "timeout",
  413: "too-large",
  429: "overloaded",
};
const STATUSES: Partial<Record<ErrorCode, number>> = {
  "invalid-data": 400,
  "unknown-type": 400,
  "too-large": 413,
  "not-connected": 503,
  "closed": 503,
  "evicted": 503,
  "overloaded": 503,
  "no-quorum": 503,
  "timeout": 504,
};

function isJson({ headers }: Request): boolean {
  return headers.get("content-type")?.toLowerCase().startsWith(JSON_TYPE) ?? false;
}

/** Throws a 413, or a 400 that names the fault. */
export async function readValue<T>(request: ClientRequest, schema: z.ZodType<T>, limitBytes: number): Promise<T> {
  const bytes = await request.readBody(limitBytes);
  let value: unknown;
  try {
    value = (isJson(request.head) ? json : msgpack).decode(bytes);
  } catch (error) {
    throw new HttpError(400, `The body must be MessagePack, or JSON with the type ${JSON_TYPE}. ${reasonOf(error)}`);
  }
  const result = schema.safeParse(value);
  if (result.success) return result.data;
  const [{ path, message }] = result.error.issues;
  throw new HttpError(400, `The body is malformed at "${path.join(".").slice(0, 255)}": ${message}`);
}

/** Answers in the request's own format. */
export function answer(request: Request, value: object): Response {
  const headers = { "content-type": isJson(request) ? JSON_TYPE : VALUE_TYPE, "cache-control": "no-store" };
  try {
    const body = isJson(request) ? lossyJson(value) : msgpack.encode(value) as Uint8Array<ArrayBuffer>;
    return new Response(body, { headers });
  } catch (cause) {
    const message = `What the schema made of the result cannot travel. ${reasonOf(cause)}`;
    throw new MusterError("invalid-data", message, { delivered: "yes" });
  }
}

/** The answer for anything that serving a request threw. */
export function failure(thrown: unknown): Response {
  const refusal = thrown instanceof HttpError ? thrown : undefined;
  const { code, message, delivered } = thrown instanceof MusterError
    ? thrown
    : new MusterError(refusal ? REFUSALS[refusal.status] ?? "refused" : "internal", reasonOf(thrown));
  const mapped = refusal?.status ?? STATUSES[code] ?? 500;
  // An invalid result is not the client's fault.
  const status = mapped < 500 && delivered !== "no" ? 500 : mapped;
  const remoteCode = thrown instanceof RemoteError ? thrown.remoteCode : undefined;
  const { headers } = new HttpError(status, message).toResponse();
  if (status === 429 || status === 503) headers.set("retry-after", "1");
  return new Response(JSON.stringify({ error: message, code, delivered, remoteCode }), { status, headers });
}
