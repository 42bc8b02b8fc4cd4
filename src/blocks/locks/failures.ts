/** How a request for a lock or a leadership can end. `kind` names the block in words. */
import type { View } from "../../api/member.ts";
import { describeShortfall } from "../../api/shortfall.ts";
import { MusterError } from "../../base/errors.ts";

/** How long to wait before a write that failed is tried again. */
export const RETRY_MS = 250;

export function noQuorum(kind: string, name: string, view: View): MusterError {
  const message = `The ${kind} "${name}" needs a quorum, and ${describeShortfall(view)}`;
  return new MusterError("no-quorum", message);
}

export function disconnected(): MusterError {
  return new MusterError("not-connected", "The channel was disconnected: connect it again");
}

export function closed(kind: string): MusterError {
  return new MusterError("closed", `This ${kind} or its channel has been closed: make a new one`);
}

export function excluded(): MusterError {
  return new MusterError("excluded", "The group went on without this member, and has given its turn to the next");
}
