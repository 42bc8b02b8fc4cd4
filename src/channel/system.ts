/** The library's own messages and methods, which travel in a scope of their own. */
import { z } from "zod";
import type { Message } from "../api/message.ts";
import { duration } from "../base/checks.ts";
import type { SnapshotKey } from "../features/state/snapshot.ts";
import { ScopeRegistry, SYSTEM_SCOPE } from "../messaging/scopes/registry.ts";
import { Subscription } from "../messaging/scopes/subscription.ts";
import type { Session } from "./session.ts";

const nothing = z.unknown();
const token = z.object({ token: z.int() });
const snapshotKey = z.object({ epoch: z.string(), scope: z.string(), name: z.string() });
const chunk = z.object({ encoding: z.int().optional(), bytes: z.instanceof(Uint8Array), done: z.boolean() });

const schemas = {
  messages: { flush: nothing },
  methods: {
    read: { input: snapshotKey, output: chunk },
    drop: { input: snapshotKey, output: nothing },
    hold: { input: token.extend({ durationMs: duration }), output: nothing },
    block: { input: token, output: nothing },
    catchUp: { input: token, output: nothing },
    release: { input: token, output: nothing },
  },
};

export function systemNamespace({ logger, states, pauses, inbox, self }: Session): ScopeRegistry {
  const registry = new ScopeRegistry(SYSTEM_SCOPE, schemas, logger);
  for (const method of ["hold", "block", "catchUp", "release"] as const) {
    registry.procedure(method).handler = (input, context) => pauses[method](input as never, context);
  }
  for (const method of ["read", "drop"] as const) {
    registry.procedure(method).handler = (key, { from }) => states[method](key as SnapshotKey, from.id);
  }
  // A `set` that flushes must not wait for itself.
  const flushed = ({ from }: Message) => inbox.caughtUp((scopeQueue) => scopeQueue.holdsBack(from, from !== self));
  registry.messageType("flush").each = [new Subscription(registry, flushed, Infinity)];
  return registry;
}
