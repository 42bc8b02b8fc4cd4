/** What members say to each other about one kind of actors, beside the table's writes. docs/wire.md lists it. */
import { z } from "zod";
import { LONGEST_NAME } from "../../base/checks.ts";
import { MusterError } from "../../base/errors.ts";
import type { Encoding } from "../../wire/message.ts";

export const LONGEST_KEY: number = LONGEST_NAME;
export const actorKey: z.ZodString = z.string().min(1).max(LONGEST_KEY);
export const identifier: z.ZodString = z.string().max(64);

/** The methods of the scope that are not the user's. */
export const OwnMethod = {
  /** Carries a slice of a parcel of states to their next owner. */
  take: "$take",
  /** Answers whether the callee hosts and stays. One that is about to answers once it is in the table. */
  joined: "$joined",
  /** Answers once the callee has no call at the caller, and will send none. */
  drained: "$drained",
  /** Answers with the turns that an actor waits for. */
  waits: "$waits",
} as const;

/** The input of a user's method. `version` is that of the caller's table, and `origin` names the turn that calls. */
export type ActorRequest = [key: string, version: number, encoding: Encoding, input: Uint8Array, origin: string];

/** By hand, since every call passes here. */
export function checkRequest(value: unknown): asserts value is ActorRequest {
  if (Array.isArray(value)) {
    const [key, version, encoding, input, origin] = value;
    const hasKey = typeof key === "string" && key.length > 0 && key.length <= LONGEST_KEY;
    const hasInput = (encoding === 0 || encoding === 1 || encoding === 2) && input instanceof Uint8Array;
    if (hasKey && hasInput && Number.isSafeInteger(version) && typeof origin === "string") return;
  }
  throw new MusterError("invalid-data", "The request is not an actor's: call it through Actors");
}
