/** The errors that several parts raise. */
import type { Member } from "../api/member.ts";
import { MusterError } from "../base/errors.ts";

export function notAMember({ name, id }: Member): MusterError {
  return new MusterError("not-a-member", `${name ?? id} is not in the view: choose from channel.view.members`);
}

export function noQuorum(delivered: "no" | "maybe"): MusterError {
  const message = `A "total" message needs a primary view, and this one has fewer members than "quorum": wait for one`;
  return new MusterError("no-quorum", message, { delivered });
}

/** The error for whoever waits for an answer to a message that a layer dropped. */
export function droppedByLayer(delivered: "no" | "yes" = "no"): MusterError {
  const what = delivered === "no" ? "the message" : "the response";
  return new MusterError("dropped", `A layer dropped ${what}: stats().layers says which`, { delivered });
}
