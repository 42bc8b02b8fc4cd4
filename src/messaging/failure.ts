import { z } from "zod";
import type { Failure } from "../api/errors.ts";
import { type Delivered, type ErrorCode, reasonOf } from "../base/errors.ts";
import { msgpack } from "../codec/msgpack.ts";

const LONGEST_TEXT = 8192;

const schema = z.object({
  code: z.string().max(64).transform((code) => code as ErrorCode),
  reason: z.string().max(LONGEST_TEXT),
  delivered: z.enum(["no", "maybe", "yes"]),
  remoteCode: z.string().max(LONGEST_TEXT).optional(),
  remoteStack: z.string().max(LONGEST_TEXT).optional(),
});

/** What to tell a peer of something that a handler threw. */
export function failureOf(thrown: unknown, withStack = false): Failure {
  const text = (key: string): string | undefined => {
    try {
      const value = (thrown as Record<string, unknown>)[key];
      return typeof value === "string" ? value : undefined;
    } catch {
      return undefined;
    }
  };
  const remoteStack = withStack ? text("stack") : undefined;
  return { code: "handler-failed", reason: reasonOf(thrown), delivered: "yes", remoteCode: text("code"), remoteStack };
}

/** What to tell a peer of a message whose handler or iterator went away before it was its turn. */
export function notHandled(delivered: Delivered): Failure {
  return {
    code: "dropped",
    reason: "its handler was unsubscribed before it ran: send it to another member",
    delivered,
  };
}

/** A failure cut to the size that peers accept. */
export function shortened(failure: Failure): Record<string, string> {
  const entries = Object.entries(failure).filter(([, text]) => text !== undefined);
  return Object.fromEntries(entries.map(([key, text]) => [key, text.slice(0, LONGEST_TEXT)]));
}

export function decodeFailure(payload: Uint8Array): Failure {
  return schema.parse(msgpack.decode(payload));
}
