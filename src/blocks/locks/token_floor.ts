import type { z } from "zod";
import { callback } from "../../base/checks.ts";
import { tokenKeepers, type TokenReserve } from "../../features/state/keeping.ts";

/** The `tokenFloor` option. */
export const tokenFloor: z.ZodType = callback().optional();

/** The reserve of a block that has a `storage`, in this connection. Its code may have yet to be imported. */
export function reserveOf(block: object): TokenReserve | Promise<TokenReserve> | undefined {
  const replica = tokenKeepers.get(block);
  return replica && (replica.keeper?.tokens ?? replica.keeping!.then(({ tokens }) => tokens!));
}

/** Calls that option, and checks what it returns. */
export function floorOf(option: (() => number) | undefined): number {
  const floor = option?.() ?? 0;
  if (Number.isSafeInteger(floor) && floor >= 0) return floor;
  throw new RangeError(`"tokenFloor" must return a whole number from 0 up, not ${String(floor)}`);
}
