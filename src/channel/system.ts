/** The library's own messages and methods, which travel in a scope of their own. */
import { z } from "zod";
import { Namespace, SYSTEM_SCOPE } from "./namespace.ts";
import type { Session } from "./session.ts";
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

export function systemNamespace({ logger, states: { snapshots }, pauses }: Session): Namespace {
  const namespace = new Namespace(SYSTEM_SCOPE, schemas, logger);
  const owners = { read: snapshots, drop: snapshots, hold: pauses, block: pauses, catchUp: pauses, release: pauses };
  for (const [method, owner] of Object.entries(owners)) {
    namespace.procedure(method).handler = Reflect.get(owner, method).bind(owner);
  }
  return namespace;
}
