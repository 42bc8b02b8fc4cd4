/** What members say when their layers differ. One without any layers must be able to say it too. */
import { MusterError } from "../../base/errors.ts";
import type { LayerMark } from "../../wire/message.ts";

const REMEDY = `give every member the same "layers", in the same order`;

/** The error for a member with other layers than this one's. */
export function otherLayers(member: string, theirs: readonly string[], own: readonly string[]): MusterError {
  const message = `${member} has the layers ${listed(theirs)}, and this member has ${listed(own)}: ${REMEDY}`;
  return new MusterError("layer-mismatch", message);
}

/** The error for a payload whose changes this member cannot undo. */
export function cannotUndo(marks: readonly LayerMark[] = [], own: readonly string[] = []): MusterError {
  const changers = listed(marks.filter(([, changed]) => changed).map(([name]) => name));
  const message = `The layers ${changers} changed its payload, and this member has ${listed(own)}: ${REMEDY}`;
  return new MusterError("layer-mismatch", message);
}

/** The error for a layer that would undo what the sender never did. */
export function nothingToUndo(layer: string): MusterError {
  const message = `The layer "${layer}" replaced a payload that it had not changed at the sender: ${REMEDY}`;
  return new MusterError("layer-mismatch", message);
}

function listed(names: readonly string[] = []): string {
  return JSON.stringify(names);
}
