/** The errors of actors, and how a host's own reach a caller: as a handler's would, under a code that no handler uses. */
import { RemoteError } from "../../api/errors.ts";
import type { View } from "../../api/member.ts";
import { describeShortfall } from "../../api/shortfall.ts";
import { type Delivered, type ErrorCode, MusterError, reasonOf } from "../../base/errors.ts";

const REFUSAL = /^muster-actors ([a-z-]{1,64}) (no|maybe|yes)$/;

/** What a host throws in place of a handler's answer. */
export class HostRefusal extends Error {
  readonly code: string;
  readonly errorCode: ErrorCode;

  constructor(code: ErrorCode | "moved", delivered: Delivered, message: string) {
    super(message);
    this.code = `muster-actors ${code} ${delivered}`;
    this.errorCode = code === "moved" ? "excluded" : code;
  }
}

/** The call has not run, and is to be sent to the key's owner. */
export const MOVED: HostRefusal = new HostRefusal("moved", "no", "the key has another owner");

export function refusalOf(cause: unknown, delivered: Delivered): HostRefusal {
  return new HostRefusal(cause instanceof MusterError ? cause.code : "internal", delivered, reasonOf(cause));
}

export function isMoved(error: unknown): boolean {
  return error instanceof RemoteError && error.remoteCode === MOVED.code;
}

/** The error that a refusal stands for. Any other is given back as it is. */
export function unwrapRefusal(error: unknown, method: string): unknown {
  if (!(error instanceof RemoteError)) return error;
  const [, code, delivered] = REFUSAL.exec(error.remoteCode ?? "") ?? [];
  if (!code) return error;
  const failure = { code: code as ErrorCode, reason: error.reason, delivered: delivered as Delivered };
  return new RemoteError(error.member, method, failure);
}

export function closedActors(): MusterError {
  return new MusterError("closed", "These actors, or their channel, have been closed: make new ones");
}

export function noQuorumFor(name: string, view: View): MusterError {
  return new MusterError("no-quorum", `The actors "${name}" need a quorum: ${describeShortfall(view)}`);
}

export function leaseEnded(delivered: Delivered = "no"): MusterError {
  const message = "This member's lease on its actors has ended: stop, since another may own the key";
  return new MusterError("lease-ended", message, { delivered });
}

export function keyLost(): MusterError {
  return new MusterError("excluded", "The actor's key has gone to another owner: stop, and leave the work to that one");
}

export function actorEnded(how: string): MusterError {
  return new MusterError("closed", `The actor has ${how}: call its key to reach it`);
}
