/**
 * Members of the release beside today's, with upgrades and rollbacks by restart. While an older member may be about,
 * the faults and the checks are those that the release stands up to. Most runs then finish the upgrade, and go on into
 * a second storm with all faults and all guarantees.
 */
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import * as blocks from "../../../src/blocks/mod.ts";
import type { Channel } from "../../../src/channel/channel.ts";
import type { Discovery } from "../../../src/discovery/discovery.ts";
import type { Host } from "../../../src/testing/mod.ts";
import { releaseRoot } from "../../support/release.ts";
import { runSeed as runGroup } from "../../testing/soak/run.ts";
import type { RunOptions } from "../../testing/soak/suite.ts";
import type { Node, Workload, World } from "../../testing/soak/world.ts";
import type { Context } from "./context.ts";
import { Groups } from "./groups.ts";
import { harden, tailor, workloadsOf } from "./run.ts";

const load = (path: string) => import(pathToFileURL(join(releaseRoot(), path)).href);
const release = {
  Channel: (await load("src/channel/channel.ts")).Channel as typeof Channel,
  blocks: await load("src/blocks/mod.ts") as typeof blocks,
};

/** Picks each process's release, and finishes the upgrade. `older` takes the hosts that run the older one. */
function deployment({ world, groups, copies }: Context, older: Set<Host>): Workload {
  const { sim, random, plan } = world;
  const olderShare = random.pick([0.3, 0.5, 0.8]);
  const addresses = new Set<string>();
  const discovery: Discovery = { describe: () => ({ name: "slots" }), start: () => ({ find: () => [...addresses] }) };
  const isOlder = ({ host }: Node) => older.has(host);
  let upgrading = false;

  function isSettled(): boolean {
    const { live } = world;
    return live.every((node) =>
      node.host.state === "running" && node.channel.status === "connected" &&
      node.channel.view.members.length === live.length && node.channel.view.id === live[0].channel.view.id &&
      groups.latest(node)!.group.id === node.channel.view.id && !copies.some((copy) => copy.lagsAt(node))
    );
  }

  return {
    channel(options, host) {
      const slot = Number(host.ip.split(".")[3]) - 1;
      const before = world.slots[slot];
      const bind = `${host.ip}:7800`;
      addresses.add(bind);
      if (!upgrading && random.chance(!before ? olderShare : isOlder(before) ? 0.25 : 0.6)) older.add(host);
      world.note(`${host.name} runs ${older.has(host) ? "the release" : "today's source"}`);
      if (before && isOlder(before) !== older.has(host)) world.count(older.has(host) ? "rollbacks" : "upgrades");
      if (!older.has(host)) return sim.channel({ ...options, discovery }, host);
      const channel = new release.Channel({ ...options, discovery, bind, insecure: true, adapter: host.adapter });
      const on = channel.on.bind(channel);
      // The release lends no bytes, and has no such option.
      return Object.assign(channel, { on: (type, handler, { borrow: _, ...known } = {}) => on(type, handler, known) });
    },
    start(node) {
      node.channel.watch("view", ({ members, merged, coordinator }) => {
        const releases = new Set(members.map(({ meta }) => isOlder(world.nodes[meta.process as number])));
        if (releases.size === 1 || coordinator.id !== node.channel.self.id) return;
        world.count(
          `${merged ? "merges" : "other views"} of both releases, led by the ${isOlder(node) ? "older" : "newer"}`,
        );
      });
    },
    async prolong() {
      if (random.chance(0.4)) return;
      world.note("UPGRADE");
      upgrading = world.truce = true;
      sim.heal();
      sim.configure({ loss: 0 });
      const hasEnded = ({ host, channel }: Node) => host.state === "crashed" || channel.status === "closed";
      await sim.until(() => world.slots.every((node) => !node.gone || hasEnded(node)), { what: "leavers to close" });
      for (const { slot } of world.slots) world.start(slot);
      for (;;) {
        await sim.until(isSettled, { what: "one view during the upgrade" });
        const node = world.live.find(isOlder);
        if (!node) break;
        node.gone = true;
        await sim.run(world.track(node, "close", node.channel.close()));
        world.start(node.slot);
      }
      world.note("UPGRADED");
      world.count("runs that go on after the last older member");
      Object.assign(groups, { legacy: false, split: false });
      world.truce = false;
      sim.configure({ loss: plan.network.loss });
      harden(world);
      await sim.advance(plan.stormMs);
    },
  };
}

export function runSeed(seed: number, options: RunOptions = {}) {
  return runGroup(seed, options, (world: World) => {
    const { plan, random } = world;
    Object.assign(plan, { size: Math.max(plan.size, 3) });
    tailor(world);
    Object.assign(plan, { faults: [...plan.faults, random.pick(["leave", "leave", "crash"])], stormMs: 500 });
    const older = new Set<Host>();
    const isOlder = ({ host }: Node) => older.has(host);
    const groups = Object.assign(new Groups(world), { legacy: true });
    const blocksOf = (node: Node) => isOlder(node) ? release.blocks : blocks;
    const context = { world, groups, copies: [], padded: random.chance(0.2), blocksOf, isOlder };
    return [deployment(context, older), ...workloadsOf(context)];
  });
}
