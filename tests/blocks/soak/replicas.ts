/** G12 and G7: members that pass together through a view hold equal copies at each of its updates, and at the end. */
import type { Scope } from "../../../src/channel/scope.ts";
import type { History } from "../../../src/testing/mod.ts";
import { disagreements } from "./activity.ts";

/** One member's copy, as it applied an update or at the end. */
export interface Sighting {
  readonly member: string;
  readonly name: string;
  readonly view: string;
  readonly update: string;
  readonly copy: string;
}

/** What a scope holds now. Observers provide no state, so a group of nothing else has none in common. */
export function sight({ self, view }: Pick<Scope, "self" | "view">, update: string, copy: string): Sighting[] {
  return view.coordinator.observer ? [] : [{ member: self.id, name: self.name, view: view.id, update, copy }];
}

export function checkReplicas(
  title: string,
  sightings: readonly Sighting[],
  { members }: Pick<History, "members">,
): string[] {
  const nextViews = new Map(members.flatMap(({ id, events, fate }) => {
    const views = events.filter((event) => event.kind === "view");
    return views.map((view, index) => [`${id} ${view.id}`, views[index + 1]?.id ?? (fate === "running" ? "" : id)]);
  }));
  const placeOf = ({ member, view, update }: Sighting) =>
    `${update} ${view} ${nextViews.get(`${member} ${view}`) ?? member}`;
  return disagreements(sightings, placeOf, ({ copy }) => copy).map((group) =>
    `G12: copies of ${title} differ in view ${group[0].view} at ${group[0].update}: ${
      group.map(({ name, copy }) => `${name} has ${copy.slice(-200)}`).join(", ")
    }`
  );
}
