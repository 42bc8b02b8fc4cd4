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

/** Has every member flush. Resolves with whether all that any of them had sent has now arrived everywhere. */
export async function flushGroup(channel: object): Promise<boolean> {
  const lifecycle = lifecycles.get(channel)!;
  const results = await lifecycle.usable(lifecycle.root).features.calls.flushAll();
  const isLate = (error: Error) => error instanceof RemoteError && error.remoteCode === "timeout";
  return !results.some((result) => result.status === "error" ? isLate(result.error) : result.status === "timeout");
}

/** Raises the channel's `error` event. */
export function reportError(channel: object, error: MusterError): void {
  lifecycles.get(channel)!.root.raise({ kind: "error", error });
}
