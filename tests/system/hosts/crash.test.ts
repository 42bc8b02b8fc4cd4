import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import type { SendRecord } from "../../../src/testing/mod.ts";
import { queueLimits } from "../../testing/soak/plan.ts";
import { groupFor } from "./group.ts";
import type { MemberProcess } from "./member_process.ts";

const FULL_SPEED = (["fifo", "total"] as const).map((delivery) => ({
  delivery,
  count: 200_000,
  burst: 16,
  sizes: [40, 100, 2000, 100, 700],
}));

/** The events of a member from view `id` up to the next. */
function during({ history }: MemberProcess, id: string) {
  const events = history!.events.slice(history!.events.findIndex((it) => it.kind === "view" && it.id === id) + 1);
  const end = events.findIndex(({ kind }) => kind === "view");
  return end < 0 ? events : events.slice(0, end);
}

function deliveredIn(member: MemberProcess, id: string): Set<string> {
  return new Set(during(member, id).flatMap((it) => it.kind === "deliver" ? `${it.from}#${it.n}` : []));
}

for (
  const [transport, ...runtimes] of [
    ["tcp", "deno", "bun", "node"],
    ["tcp", "bun", "node", "deno"],
    ["udp", "node", "deno", "bun"],
    ["udp", "deno", "bun", "node"],
  ] as const
) {
  test(`${transport}: survivors agree when the coordinator, on ${runtimes[0]}, is killed at full speed`, async (t) => {
    // Over TCP a refused probe tells of the crash, so the timeout can stay as it is.
    const group = groupFor(t, { transport, timeouts: transport === "udp" ? { suspect: 2500 } : {} });
    const [coordinator, ...survivors] = await group.onLoopback(runtimes);
    await group.load(FULL_SPEED);
    await group.exchange(4000);
    const { id, members } = coordinator.view!;
    assertEquals([members[0], members.length], [coordinator.id, 3]);
    await coordinator.kill();
    await group.agree();
    await group.exchange(1000);
    const { windowBytes } = (await survivors[0].ask("describe")).limits;
    await group.check(queueLimits({ size: 3, windowBytes }));

    const [dead, one, other] = [coordinator, ...survivors].map((member) => deliveredIn(member, id));
    assertEquals([one.size, [...one].every((message) => other.has(message))], [other.size, true]);
    const inFlight = [coordinator, ...survivors].map((member) =>
      during(member, id).filter((it): it is SendRecord => it.kind === "send" && !dead.has(`${member.id}#${it.n}`))
    );
    for (const kind of ["fifo", "total"]) {
      assert(inFlight.flat().some(({ delivery }) => delivery === kind), `No ${kind} message was in flight`);
    }
    const late = [...one].filter((message) => !dead.has(message)).length;
    t.diagnostic(
      `In flight at the kill: ${inFlight.map(({ length }) => length).join(" + ")} messages, the coordinator's first. ` +
        `Survivors delivered ${late} of them before the new view.`,
    );
  });
}
