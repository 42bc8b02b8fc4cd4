import type { z } from "zod";
import { callback } from "../../base/checks.ts";

/** The `tokenFloor` option. */
export const tokenFloor: z.ZodType = callback().optional();

/** Calls that option, and checks what it returns. */
export function floorOf(option: (() => number) | undefined): number {
  const floor = option?.() ?? 0;
  if (Number.isSafeInteger(floor) && floor >= 0) return floor;
  throw new RangeError(`"tokenFloor" must return a whole number from 0 up, not ${String(floor)}`);
}
