/** A clean leave: hand over all that was sent, say goodbye, and dispatch what has arrived. Each step is bounded. */
import type { Member } from "../api/member.ts";
import { MusterError } from "../base/errors.ts";
import type { Feature, FeatureParts } from "../features/feature.ts";
import type { Core } from "../protocol/core.ts";

export interface LeavingParts
  extends Pick<FeatureParts, "clock" | "timeouts" | "connection" | "driver" | "outbox" | "inbox"> {
  readonly core: Pick<Core, "windDown" | "idle" | "departed">;
  readonly features: readonly Feature[];
  /** Tells the protocol to leave the group. */
  sayGoodbye(): void;
}

/** `reason` is what the sends that still wait fail with. */
export async function leave(parts: LeavingParts, reason: MusterError): Promise<void> {
  const { core, connection, driver, outbox, inbox, clock, features } = parts;
  // The queue is bounded, so the receivers can take all of it without credit.
  const drain = (): void => {
    for (const window of outbox.windows) outbox.drain(window, true);
  };
  drain();
  // Nothing is awaited that need not be, so that the last messages leave in the turn of the call.
  for (const feature of features.toReversed()) {
    const work = feature.finish?.();
    if (work) await work;
  }
  drain();
  outbox.stop(() => new MusterError(reason.code, reason.message));
  outbox.packer.sealAll();
  core.windDown();
  for (const work of features.map((feature) => feature.handOver?.())) if (work) await work;
  const deadline = clock.now() + parts.timeouts.leave;
  driver.wake();
  do await driver.nextTurn(); while (!connection.stopped && !core.idle && clock.now() < deadline);
  if (!connection.stopped && !core.idle) {
    const message = `Left without handing over all that was sent, since "timeouts.leave" passed first`;
    inbox.announceError(new MusterError("timeout", message, { delivered: "maybe" }));
  }
  for (const feature of features) feature.onGoodbye?.();
  parts.sayGoodbye();
  do await driver.nextTurn(); while (!connection.stopped && (inbox.pending || !core.departed));
}

/** Why a member leaves that `sender` has told to. */
export function evictedBy(sender: Member): MusterError {
  const message = `Evicted by ${sender.name}, whose sends waited for "timeouts.evict" while this member ` +
    `consumed nothing: make every handler finish and read every iterator, then connect again`;
  return new MusterError("evicted", message, { delivered: "maybe" });
}
