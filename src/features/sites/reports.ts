/** Tells a sender what another site will not get. */
import { type Failure, type UndeliveredMessage, UnreachableError } from "../../api/errors.ts";
import { MusterError } from "../../base/errors.ts";
import type { ScopeRegistry } from "../../messaging/scopes/registry.ts";
import { isEvent, Lane, MessageKind } from "../../wire/message.ts";
import { ParcelReader } from "../../wire/parcel.ts";
import { RouteKind } from "../../wire/route.ts";
import type { Requester } from "../calls/requester.ts";
import type { FeatureParts } from "../feature.ts";
import { recordsOf } from "./parcels.ts";

export interface LossReportParts extends Pick<FeatureParts, "roster" | "inbox"> {
  readonly requester: Pick<Requester, "failAt">;
}

/**
 * Reports this member's own `parcels`: through the promise that waits for a message, or else as `site-unreachable` in
 * its scope. An `outline` has no data. A lost answer is not reported here, since its caller times out.
 */
export function reportLoss(
  { requester, inbox, roster: { self } }: LossReportParts,
  site: string,
  parcels: readonly Uint8Array[],
  { code, reason, delivered }: Failure,
  outline = false,
): void {
  const byScope = new Map<string, { parcels: Uint8Array[]; count: number; types: Set<string> }>();
  const answered = new Set<number>();
  for (const parcel of parcels) {
    const { scope, lane, route } = new ParcelReader(parcel);
    if (lane > Lane.requests) continue;
    const lost = byScope.get(scope) ?? { parcels: [], count: 0, types: new Set() };
    const error = (type: string) =>
      new MusterError(code, `"${type}" could not be delivered to the site "${site}": ${reason}`, { delivered });
    for (const { kind, type, number } of recordsOf(parcel)) {
      if (kind === MessageKind.cancel) continue;
      if (route?.reach === RouteKind.member && requester.failAt(number, route.member, () => error(type))) {
        answered.add(number);
      } else if (isEvent(kind)) {
        lost.count++;
        lost.types.add(type);
      }
    }
    lost.parcels.push(parcel);
    byScope.set(scope, lost);
  }
  for (const [scope, { parcels, count, types }] of byScope) {
    const scopeQueue = inbox.queues.get(scope);
    if (count === 0 || !scopeQueue) continue;
    const what = count === 1 ? "A message" : `${count} messages`;
    const named = [...types].slice(0, 5).map((type) => `"${type}"`).join(", ");
    const message = `${what} (${named}) ${delivered === "no" ? "did" : "may"} not reach the site "${site}": ${reason}`;
    const list = () =>
      parcels.flatMap((parcel) => listOf(parcel, self.id, answered, outline ? undefined : scopeQueue.registry));
    const error = new UnreachableError(code, message, { site, delivered, list });
    inbox.post(scopeQueue, { kind: "site-unreachable", site, error });
  }
}

function listOf(parcel: Uint8Array, from: string, except: Set<number>, registry?: ScopeRegistry): UndeliveredMessage[] {
  const messages: UndeliveredMessage[] = [];
  for (const record of recordsOf(parcel)) {
    const { kind, type, number } = record;
    if (!isEvent(kind) || except.has(number)) continue;
    let data: unknown;
    try {
      data = registry?.findMessageType(type)?.format.decode(record);
    } catch {
      // A layer has changed it. Its id and type still name it.
    }
    messages.push({ id: `${from}-${number}`, type, data });
  }
  return messages;
}
