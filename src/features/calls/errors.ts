/** How a request fails at its caller. */
import type { Member } from "../../api/member.ts";
import { type Delivered, MusterError, reasonOf } from "../../base/errors.ts";

export function unanswered(
  { name }: Member,
  method: string,
  why: "member-left" | "timeout",
  delivered: Delivered,
): MusterError {
  const outcome = delivered === "no" ? "It did not run" : "It may have run";
  const message = why === "member-left"
    ? `${name} left before it answered "${method}". ${outcome}`
    : `${name} did not answer "${method}" in time. ${outcome}: allow more with "timeout"`;
  return new MusterError(why, message, { delivered });
}

export function invalidAnswer({ name }: Member, cause: unknown): MusterError {
  const code = cause instanceof MusterError && cause.code.startsWith("layer-") ? cause.code : "invalid-data";
  return new MusterError(code, `The answer of ${name} is invalid. ${reasonOf(cause)}`, { delivered: "yes", cause });
}
