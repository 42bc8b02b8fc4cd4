import { z } from "zod";
import { onAbort } from "../../../src/base/waiting.ts";
import { someOf } from "../../testing/soak/plan.ts";
import type { Node, Workload, World } from "../../testing/soak/world.ts";
import { attempt, repeat } from "./activity.ts";

export interface PauseLog {
  /** Each pause that began: in its initiator's view at that time, and for whose sending. */
  readonly pauses: { view: string; senders: readonly string[]; from: number; until: number }[];
  readonly deliveries: { view: string; sender: string; name: string; at: number }[];
  /** The members that have seen more `block` than `unblock` at the end. */
  readonly stillBlocked: string[];
}

/** A pause is quiet, excludes other pauses, and ends. */
export function checkPauses({ pauses, deliveries, stillBlocked }: PauseLog): string[] {
  return pauses.flatMap((pause) => {
    const during = (view: string, at: number) => view === pause.view && at > pause.from && at < pause.until;
    const title = `during the pause that began at ${pause.from.toFixed(2)}`;
    return [
      ...deliveries.filter(({ view, sender, at }) => during(view, at) && pause.senders.includes(sender))
        .map(({ name, sender, at }) => `${name} got a message of ${sender} at ${at.toFixed(2)}, ${title}`),
      ...pauses.filter(({ view, from }) => during(view, from)).map(() => `Another pause began ${title}`),
    ];
  }).concat(stillBlocked.map((name) => `${name} is still blocked`));
}

/** Pauses of all or some members, lifted or left to run out, among multicasts and unicasts. */
export function pauses(world: World): Workload {
  const { random, sim } = world;
  const log: PauseLog = { pauses: [], deliveries: [], stillBlocked: [] };
  const blocked = new Set<Node>();
  // Messages then wait behind the transfer at each join and merge.
  const stateful = random.chance(0.5);

  async function pause(node: Node): Promise<void> {
    const { channel } = node;
    const members = random.chance(0.3) ? someOf(random, channel.view.members) : undefined;
    const timeout = random.pick([40, 150, 500]);
    const until = sim.now + timeout;
    const asked = channel.pause({ members, timeout });
    const { value } = await attempt(world, node, "pause", asked, ["timeout", "not-a-member"]);
    if (!value || value.signal.aborted) return;
    const senders = (members ?? channel.view.members).map(({ id }) => id);
    const entry = { view: channel.view.id, senders, from: sim.now, until };
    log.pauses.push(entry);
    const ended = new Promise<void>((resolve) => onAbort(value.signal, resolve));
    world.track(node, "the end of a pause", ended.then(() => entry.until = Math.min(until, sim.now)));
    await sim.sleep(random.pick([5, 50]));
    if (random.chance(0.8) && node.host.state === "running") await world.track(node, "resume", value.resume());
  }

  return {
    options: () => ({ messages: { noise: z.null() } }),
    start(node) {
      const { channel, host: { name } } = node;
      channel.on(
        "noise",
        ({ from }) => log.deliveries.push({ view: channel.view.id, sender: from.id, name, at: sim.now }),
      );
      if (stateful) channel.state("slow", { get: () => 0, set: () => sim.sleep(random.pick([0, 80])) });
      channel.watch("block", () => blocked.add(node));
      for (const kind of ["unblock", "disconnected"] as const) channel.watch(kind, () => blocked.delete(node));
      repeat(world, node, 4, () => pause(node));
      repeat(world, node, 30, () => {
        const options = random.pick([{}, { delivery: "total" }, { to: random.pick(channel.view.members) }] as const);
        attempt(world, node, "noise", channel.send("noise", null, options), [
          "no-quorum",
          "member-left",
          "not-a-member",
        ]);
      });
    },
    check() {
      log.stillBlocked.push(...world.live.filter((node) => blocked.has(node)).map(({ host }) => host.name));
      return checkPauses(log);
    },
  };
}
