/** Tells a sender what another site will not get. */
import { MusterError } from "../../errors.ts";
import { Lane, MessageKind } from "../../wire/message.ts";
import { ParcelReader } from "../../wire/parcel.ts";
import { Reach } from "../../wire/waybill.ts";
import { type Failure, type UndeliveredMessage, UnreachableError } from "../api/errors.ts";
import type { Namespace } from "../namespace.ts";
import type { Session } from "../session.ts";
import { recordsOf } from "./parcels.ts";

/**
 * Reports this member's own `parcels`: through the promise that waits for a message, or else as `site-unreachable` in
 * its scope. An `outline` has no data. A lost answer is not reported here, since its caller times out.
 */
export function reportLoss(
  session: Session,
  site: string,
  parcels: readonly Uint8Array[],
  { code, reason, delivered }: Failure,
  outline = false,
): void {
  const { requester, inbox, self } = session;
  const byScope = new Map<string, { parcels: Uint8Array[]; count: number; types: Set<string> }>();
  const answered = new Set<number>();
  for (const parcel of parcels) {
    const { scope, lane, waybill } = new ParcelReader(parcel);
    if (lane > Lane.requests) continue;
    const lost = byScope.get(scope) ?? { parcels: [], count: 0, types: new Set() };
    const error = (type: string) =>
      new MusterError(code, `"${type}" could not be delivered to the site "${site}": ${reason}`, { delivered });
    for (const { kind, type, number } of recordsOf(parcel)) {
      if (kind === MessageKind.cancel) continue;
      if (waybill?.reach === Reach.member && requester.failAt(number, waybill.member, () => error(type))) {
        answered.add(number);
      } else if (kind === MessageKind.event) {
        lost.count++;
        lost.types.add(type);
      }
    }
    lost.parcels.push(parcel);
    byScope.set(scope, lost);
  }
  for (const [scope, { parcels, count, types }] of byScope) {
    const mailbox = inbox.mailboxes.get(scope);
    if (count === 0 || !mailbox) continue;
    const what = count === 1 ? "A message" : `${count} messages`;
    const named = [...types].slice(0, 5).map((type) => `"${type}"`).join(", ");
    const message = `${what} (${named}) ${delivered === "no" ? "did" : "may"} not reach the site "${site}": ${reason}`;
    const list = () =>
      parcels.flatMap((parcel) => listOf(parcel, self.id, answered, outline ? undefined : mailbox.namespace));
    const error = new UnreachableError(code, message, { site, delivered, list });
    inbox.post(mailbox, { kind: "site-unreachable", site, error });
  }
}

function listOf(parcel: Uint8Array, from: string, except: Set<number>, namespace?: Namespace): UndeliveredMessage[] {
  const messages: UndeliveredMessage[] = [];
  for (const record of recordsOf(parcel)) {
    const { kind, type, number } = record;
    if (kind !== MessageKind.event || except.has(number)) continue;
    let data: unknown;
    try {
      data = namespace?.findTopic(type)?.format.decode(record);
    } catch {
      // A layer has changed it. Its id and type still name it.
    }
    messages.push({ id: `${from}-${number}`, type, data });
  }
  return messages;
}
