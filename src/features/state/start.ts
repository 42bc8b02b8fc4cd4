/** Joins shared state to a connection: reports travel as signals, and snapshots as calls in the system scope. */
import { z } from "zod";
import { msgpack } from "../../codec/msgpack.ts";
import type { Requester } from "../calls/requester.ts";
import type { FeatureParts } from "../feature.ts";
import type { Chunk } from "./snapshot.ts";
import { States, type StatesParts } from "./states.ts";

const snapshotKey = z.object({ epoch: z.string(), scope: z.string(), name: z.string() });
const keeperMessage = z.object({ scope: z.string(), request: z.unknown() });
const chunk = z.object({ encoding: z.int().optional(), bytes: z.instanceof(Uint8Array), done: z.boolean() });

export interface StateFeatureParts
  extends Omit<FeatureParts, "meter" | "credit">, Pick<StatesParts, "cluster" | "provider" | "history"> {
  readonly requester: Pick<Requester, "call">;
}

export function startStates(parts: StateFeatureParts): States {
  const { requester, system, timeouts, connection, outbox, inbox, seams } = parts;
  const states = new States({
    ...parts,
    messageBytes: parts.limits.messageBytes,
    providers: {
      read: async (member, key) =>
        await requester.call(system, member, "read", key, { timeout: timeouts.state }) as Chunk,
      drop(member, key) {
        if (!connection.stopped) (async () => await requester.call(system, member, "drop", key))().catch(() => {});
      },
    },
    keeping: {
      ...parts,
      ask: async (member, scope, request, signal) =>
        await requester.call(system, member, "save", { scope, request }, { signal }),
    },
    multicast: (message) => outbox.signal(undefined, "state", message),
    resume: (scope) =>
      connection.guard(() => {
        inbox.resume(scope);
        outbox.review(scope);
      }),
    wake: parts.noteChanged,
  });
  parts.receiver.listen("state", ({ id }, payload) => states.hear(id, payload));
  system.provide("read", { input: snapshotKey, output: chunk }, (key, { from }) => states.read(key, from.id));
  system.provide("drop", { input: snapshotKey, output: z.unknown() }, (key, { from }) => states.drop(key, from.id));
  system.provide("save", { input: keeperMessage, output: z.unknown() }, async ({ scope, request }, { signal }) => {
    return await (await states.replicas.get(scope)?.keeping)?.serve(request, signal);
  });
  parts.receiver.listen("saving", ({ id }, payload) => {
    const message = keeperMessage.safeParse(msgpack.decode(payload), { jitless: true }).data;
    if (message) states.replicas.get(message.scope)?.keeper?.hear?.(id, message.request);
  });
  seams.stateOf = (registry) => states.open(registry);
  seams.barriers.push(states);
  return states;
}
