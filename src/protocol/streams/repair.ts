import type { Contact, Repair } from "../../wire/control.ts";
import type { Context } from "../common/context.ts";

// A burst is what lost the bundles in the first place, so one answer stays below a UDP socket's default buffer.
const LOSSY_ANSWER_BYTES = 96 * 1024;
const ANSWER_BYTES = 4 * 1024 * 1024;

/** Sends the bundles that `request` names again, as far as `source` still has them. */
export function answerRepair(
  context: Context,
  to: Contact,
  request: Repair,
  source: { frameOf(number: number): Uint8Array | undefined },
): void {
  let budgetBytes = context.settings.lossy ? LOSSY_ANSWER_BYTES : ANSWER_BYTES;
  // It only rises, so that ranges which overlap cannot multiply the answer.
  let number = 0;
  for (const [first, last] of request.ranges) {
    for (number = Math.max(number, first); number <= last && budgetBytes > 0; number++) {
      const frame = source.frameOf(number);
      if (!frame) break;
      context.transmit([to.address], frame);
      context.meter.repairs.sent++;
      budgetBytes -= frame.length;
    }
  }
}
