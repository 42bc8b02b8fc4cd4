/** The errors that several parts raise. */
import type { Member, View } from "../api/member.ts";
import { describeShortfall } from "../api/shortfall.ts";
import { MusterError } from "../base/errors.ts";

export function notAMember({ name, id }: Member): MusterError {
  return new MusterError("not-a-member", `${name ?? id} is not in the view: choose from channel.view.members`);
}

/** The error for a `total` message in a scope, which is a write if that is a block's. */
export function noQuorum(delivered: "no" | "maybe", scope: string, view: View): MusterError {
  const [, kind, name] = /\/\$([\w-]+):([^]*)$/.exec(scope) ?? [];
  const subject = kind
    ? `A write to ${kind === "map" ? "or a read from " : ""}the ${kind} "${name}"`
    : `A "total" message`;
  const lack = view.primary ? "this member was without one for a moment: check and retry" : describeShortfall(view);
  return new MusterError("no-quorum", `${subject} needs a quorum, and ${lack}`, { delivered });
}

/** The error for whoever waits for an answer to a message that a layer dropped. */
export function droppedByLayer(delivered: "no" | "yes" = "no"): MusterError {
  const what = delivered === "no" ? "the message" : "the response";
  return new MusterError("dropped", `A layer dropped ${what}: stats().layers says which`, { delivered });
}
