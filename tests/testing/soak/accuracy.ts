import { CLEAN_FAULTS } from "./plan.ts";
import type { Workload, World } from "./world.ts";

/** On a network that loses nothing, no mix of crashes and leaves may look like a partition to those who live. */
export function accuracy({ plan }: World): Workload {
  const { loss, reordering, bufferBytes } = plan.network;
  const reliable = plan.transport === "tcp" || (loss === 0 && reordering === 0 && bufferBytes! > 100_000);
  if (!reliable || plan.standoff || !plan.faults.every((kind) => CLEAN_FAULTS.includes(kind))) return {};
  return {
    check({ members }) {
      const running = members.filter(({ fate }) => fate === "running").map(({ id, name, events }) => {
        return { id, name, views: events.filter((event) => event.kind === "view") };
      });
      // Only a member that is silently gone can keep a leaver waiting.
      const late = plan.faults.includes("powerOff") ? [] : members.filter(({ events }) => {
        return events.some((event) => event.kind === "error" && event.code === "timeout");
      });
      return late.map(({ name }) => `${name} could not hand over in time, although all could talk`).concat(
        running.flatMap(({ name, views }) =>
          views.slice(1).flatMap((next, index) =>
            running.filter((other) =>
              other.views.some(({ id }) => id === views[index].id) && !next.members.includes(other.id)
            )
              .map((other) => `${name} lost ${other.name} in view ${next.id}, although both lived and could talk`)
          )
        ),
      );
    },
  };
}
