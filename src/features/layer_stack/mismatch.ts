/** What members say when their stacks differ. */
import type { Layer } from "../../api/layer.ts";
import { MusterError } from "../../base/errors.ts";
import type { Session } from "../../channel/session.ts";
import type { MemberInfo } from "../../wire/control.ts";
import type { LayerMark } from "../../wire/message.ts";

const REMEDY = `give every member the same "layers", in the same order`;

/** The names that a member tells the others, or `undefined` when there are none. */
export function sharedNames(layers: readonly Layer[]): string[] | undefined {
  const names = layers.filter(({ local }) => !local).map(({ name }) => name);
  return names.length > 0 ? names : undefined;
}

/** Raises an error for each of `joiners` with another stack. An observer, such as a tool, troubles nobody else. */
export function compareStacks({ settings, inbox }: Session, joiners: readonly MemberInfo[]): void {
  const own = listed(sharedNames(settings.layers));
  for (const { name, observer, layers } of joiners) {
    if (listed(layers) === own || (observer && !settings.observer)) continue;
    const message = `${name} has the layers ${listed(layers)}, and this member has ${own}: ${REMEDY}`;
    inbox.announceError(new MusterError("layer-mismatch", message));
  }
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
