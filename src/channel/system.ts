/** The library's own messages and methods, which travel in a scope of their own. */
import { z } from "zod";
import type { Message } from "./api/message.ts";
import { Namespace, SYSTEM_SCOPE } from "./namespace.ts";
import { Subscription } from "./receiving/subscription.ts";
import type { Session } from "./session.ts";
import type { SnapshotKey } from "./state/snapshot.ts";
import { duration } from "./validation.ts";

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

export function systemNamespace({ logger, states, pauses, inbox, self }: Session): Namespace {
  const namespace = new Namespace(SYSTEM_SCOPE, schemas, logger);
  for (const method of ["hold", "block", "catchUp", "release"] as const) {
    namespace.procedure(method).handler = (input, context) => pauses[method](input as never, context);
  }
  for (const method of ["read", "drop"] as const) {
    namespace.procedure(method).handler = (key, { from }) => states[method](key as SnapshotKey, from.id);
  }
  // A `set` that flushes must not wait for itself.
  const flushed = ({ from }: Message) => inbox.caughtUp((mailbox) => mailbox.holdsBack(from, from !== self));
  namespace.topic("flush").each = [new Subscription(namespace, flushed, Infinity)];
  return namespace;
}
