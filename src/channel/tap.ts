/** All that a gateway of edge clients may know of a channel's inside. */
import { RemoteError } from "../api/errors.ts";
import type { MusterError } from "../base/errors.ts";
import type { Tap } from "../messaging/scopes/registry.ts";
import { lifecycles } from "./lifecycle.ts";

export type { Carriage } from "../messaging/scopes/registry.ts";

/** Shows `tap` every message of the channel, until the result is called. Throws if the channel lacks one of `types`. */
export function tapMessages(channel: object, types: Iterable<string>, tap: Tap): () => void {
  const { root } = lifecycles.get(channel)!;
  for (const type of types) root.messageType(type);
  root.taps = [...root.taps, tap];
  return () => void (root.taps = root.taps.filter((other) => other !== tap));
}

/**
 * Has every member flush. Resolves with the ids of those whose earlier messages have now arrived everywhere, which are
 * those that are still in the view, or with nothing if one was too slow.
 */
export async function flushGroup(channel: object): Promise<ReadonlySet<string> | undefined> {
  const lifecycle = lifecycles.get(channel)!;
  const { features, roster } = lifecycle.usable(lifecycle.root);
  const results = await features.calls.flushAll();
  const isLate = (error: Error) => error instanceof RemoteError && error.remoteCode === "timeout";
  if (results.some((result) => result.status === "error" ? isLate(result.error) : result.status === "timeout")) return;
  return new Set(roster.view!.members.map(({ id }) => id));
}

/** Raises the channel's `error` event. */
export function reportError(channel: object, error: MusterError): void {
  lifecycles.get(channel)!.root.raise({ kind: "error", error });
}
