/** What members say to each other about one kind of actors, beside the table's writes. docs/wire.md lists it. */
import { z } from "zod";
import { LONGEST_NAME } from "../../base/checks.ts";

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
