import type { Bundle } from "../wire/bundle.ts";
import type { Contact, Repair } from "../wire/control.ts";
import type { Context } from "./context.ts";

// A burst is what lost the bundles in the first place, so one answer stays below a UDP socket's default buffer.
const LOSSY_ANSWER_BYTES = 96 * 1024;
const ANSWER_BYTES = 4 * 1024 * 1024;

/** Sends the bundles that `request` names again, as far as `source` still has them. */
export function answerRepair(
  context: Context,
  to: Contact,
  request: Repair,
  source: { get(number: number): Bundle | undefined },
): void {
  let budgetBytes = context.settings.lossy ? LOSSY_ANSWER_BYTES : ANSWER_BYTES;
  for (const [first, last] of request.ranges) {
    for (let number = first; number <= last && budgetBytes > 0; number++) {
      const bundle = source.get(number);
      if (!bundle) break;
      context.transmit([to.address], bundle.frame);
      context.meter.repairs.sent++;
      budgetBytes -= bundle.frame.length;
    }
  }
}
