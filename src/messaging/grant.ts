import { z } from "zod";

/** A grant of credit: the scope, the lane, whether it is for multicasts, and how much. */
export type Grant = readonly [scope: string, lane: number, multicast: boolean, bytes: number, ...later: unknown[]];

export const grantSchema: z.ZodType<Grant> = z.tuple([z.string(), z.int(), z.boolean(), z.int().min(0)], z.unknown());
