import type { WaitOptions } from "../../api/message.ts";
import { checkKeys } from "../../base/checks.ts";
import { abortError } from "../../base/errors.ts";
import { abortable, onAbort } from "../../base/waiting.ts";
import { closedError, type ScopeRegistry } from "../../messaging/scopes/registry.ts";
import { checkTopic } from "../../wire/topic.ts";
import type { Subscriptions } from "./subscriptions.ts";
import type { Topics } from "./topics.ts";

/** The public `subscribe`. Without a connection there are no `topics`, and nobody to tell. If it fails, it is undone. */
export async function subscribe(
  { subscriptions, topics }: { readonly subscriptions: Subscriptions; readonly topics?: Pick<Topics, "known"> },
  registry: ScopeRegistry,
  topic: string,
  options: WaitOptions,
): Promise<() => void> {
  checkTopic(topic, true);
  checkKeys(options, ["signal"], "subscribe");
  const { signal } = options;
  if (registry.closed) throw closedError();
  if (signal?.aborted) throw abortError("subscribe", signal);
  const remove = subscriptions.add(registry, topic);
  const unlisten = onAbort(signal, remove);
  const unsubscribe = signal ? () => (unlisten(), remove()) : remove;
  try {
    const known = topics?.known();
    if (known) await abortable(known, signal, "subscribe");
    if (registry.closed) throw closedError();
    return unsubscribe;
  } catch (error) {
    unsubscribe();
    throw error;
  }
}
