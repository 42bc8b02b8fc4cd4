import type { View } from "../api/member.ts";
import type { Feature, FeatureParts } from "../features/feature.ts";
import type { CoreEvent, ViewEvent } from "../protocol/common/events.ts";

export interface CoreEventParts
  extends Pick<FeatureParts, "roster" | "outbox" | "inbox" | "receiver" | "meter" | "logger" | "noteChanged"> {
  readonly features: readonly Feature[];
}

/** Hands the protocol's events to the parts that they concern, as they arrive and ahead of their dispatch to users. */
export function handleCoreEvents(parts: CoreEventParts, events: readonly CoreEvent[]): void {
  const { receiver, inbox, features } = parts;
  let view: View | undefined;
  for (let i = 0; i < events.length; i++) {
    const event = events[i];
    if (event.kind === "parcel") receiver.parcelArrived(event);
    else if (event.kind === "refused") receiver.parcelRefused(event);
    else if (event.kind === "stall") features.forEach((feature) => feature.onStall?.());
    else if (event.kind === "suspect") reportSuspicion(parts, event.id);
    else {
      if (event.kind === "view") view = installView(parts, event);
      else {
        parts.roster.majority = event.majority;
        for (const feature of features) feature.onCut?.(event.cut);
        parts.noteChanged();
      }
      // Users see a view only after the barrier of its epoch, so that every member applies it to the same state.
      if (!view || events[i + 1]?.kind === "epoch") continue;
      inbox.announce({ kind: "view", view });
      for (const feature of features) feature.onView?.(view);
      view = undefined;
    }
  }
}

function installView({ roster, outbox, meter, logger, features }: CoreEventParts, event: ViewEvent): View {
  const view = roster.install(event);
  meter.views++;
  logger.info(`View ${view.id}: ${view.members.map(({ name }) => name).join(", ")}`);
  // Features first: a call must see which of its requests had not left, before the outbox drops those.
  for (const feature of features) feature.onViewInstalled?.(view, event.members);
  outbox.viewInstalled(view);
  return view;
}

function reportSuspicion({ roster, inbox, meter, logger }: CoreEventParts, id: string): void {
  const member = roster.get(id)?.member;
  if (!member) return;
  meter.suspicions++;
  logger.warn(`${member.name} at ${member.address} is suspected: it is silent, or nothing listens there`);
  inbox.announce({ kind: "suspect", member });
}
