import { z } from "zod";
import type { Message, Result, WaitOptions } from "../../api/message.ts";
import { MusterError } from "../../base/errors.ts";
import { abortable } from "../../base/waiting.ts";
import { Subscription } from "../../messaging/scopes/subscription.ts";
import { Mode } from "../../wire/bundle.ts";
import { Lane } from "../../wire/message.ts";
import type { FeatureParts } from "../feature.ts";

export type FlushParts = Pick<FeatureParts, "connection" | "roster" | "outbox" | "sender" | "system">;

/** Has this member acknowledge the markers of `flush`. */
export function answerFlushes({ system, inbox, roster }: Pick<FeatureParts, "system" | "inbox" | "roster">): void {
  // A `set` that flushes must not wait for itself.
  const flushed = ({ from }: Message) => inbox.caughtUp((queue) => queue.holdsBack(from, from !== roster.self));
  system.declare({ messages: { flush: z.unknown() } });
  system.messageType("flush").each = [new Subscription(system, flushed, Infinity)];
}

/**
 * Resolves when all that has entered this member's windows has been delivered, by sending an acknowledged marker behind it
 * on every stream. A member acknowledges it only once nothing before it waits behind a state transfer.
 * With `waiting`, the sends that still wait for credit are included.
 */
export async function flush(parts: FlushParts, { signal }: WaitOptions, waiting: boolean): Promise<void> {
  const { outbox, sender, system, roster, connection } = parts;
  const windows = [...outbox.windows].filter(({ lane }) => lane === Lane.messages || lane === Lane.requests);
  if (waiting) {
    // An empty send resolves when those before it have left.
    const turns = windows.filter((window) => window.waiting.length > 0).map((window) =>
      outbox.post(window, Mode.fifo, [], { signal })
    );
    if (turns.length > 0) await abortable(Promise.allSettled(turns), signal, "The flush", "maybe");
    connection.checkUsable(system);
  }
  const to = roster.view!.members.filter(({ id }) => windows.some((window) => window.to === id));
  const mark = (options: object) => sender.send(system, "flush", undefined, { ack: "handled", signal, ...options });
  const { view } = roster;
  const results = (await Promise.all([mark({}), mark({ to })])).flat() as Result[];
  // Multicasts that waited through a view change also went to its joiners, whom the first marker did not await.
  if (roster.view !== view && !connection.refusal) results.push(...await mark({}) as Result[]);
  const late = results.find(({ status }) => status === "timeout");
  if (!late) return;
  const message = `${late.member.name} has not received everything within "timeouts.call": flush again to wait longer`;
  throw new MusterError("timeout", message, { delivered: "maybe" });
}
