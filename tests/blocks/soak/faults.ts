/** The faults that are hard on state: those that make copies differ, and those that strike while copies are settled. */
import { FAULTS, healLater, hosts, names, othersOf, spellMs, strike } from "../../testing/soak/faults.ts";
import { someOf, TIMEOUTS } from "../../testing/soak/plan.ts";
import type { Fault, Node, Workload } from "../../testing/soak/world.ts";
import type { Context } from "./context.ts";

/** Beyond the usual ones, which may all be mixed in. */
export const STATE_FAULTS = ["shatter", "founding", "lag", "absence"];

/** Members of the release do not recover from these, even among themselves. */
const BEYOND_THE_RELEASE = ["forget", "sendLimit"] as const;

export interface Temper {
  /** Whether processes end even when that takes a write beyond every promise. */
  readonly reckless: boolean;
  /** The chance that a join or a merge is followed at once by a fault. */
  readonly pursuit: number;
}

export function stateFaults(context: Context, { reckless, pursuit }: Temper): Workload {
  const { world, groups, copies } = context;
  const { random, sim } = world;
  const lags = (node: Node) => copies.some((copy) => copy.lagsAt(node));

  /** A run in which all holders die shows nothing, so most runs spare the last ones. */
  function mayEnd(victim: Node): boolean {
    if (reckless || !copies.some((copy) => copy.dependsOn(victim))) return true;
    world.note("      spared");
    world.count("faults withheld from a last holder");
    return false;
  }

  /** Without a quorum, a clean close is safe while another voter is taking the copy. */
  function hasHeir(victim: Node): boolean {
    const voters = groups.latest(victim)?.group.voters ?? [];
    return !world.plan.quorum && !groups.legacy &&
      voters.some((heir) => heir.node !== victim && groups.isRunning(heir) && lags(heir.node));
  }

  /** By the released rules, to connect again is to restart. */
  const reconnect: Fault = (world, victim) =>
    groups.legacy && !mayEnd(victim) ? undefined : FAULTS.reconnect(world, victim);

  let atNextMerge: (() => void) | undefined;

  const faults: Record<string, Fault> = {
    crash: (world, victim) => mayEnd(victim) ? FAULTS.crash(world, victim) : undefined,
    powerOff: (world, victim) => mayEnd(victim) ? FAULTS.powerOff(world, victim) : undefined,
    leave: (world, victim) => hasHeir(victim) || mayEnd(victim) ? FAULTS.leave(world, victim) : undefined,
    reconnect,
    ...Object.fromEntries(BEYOND_THE_RELEASE.map((kind): [string, Fault] => {
      return [kind, (world, victim) => groups.legacy ? undefined : FAULTS[kind](world, victim)];
    })),
    stall(world, victim) {
      const joining = (node: Node) => node.channel.status === "connecting" || lags(node);
      if (world.live.some(joining)) world.count("stalls during a join or a transfer");
      return FAULTS.stall(world, victim);
    },
    /** Three sides, which come back together or one after another. */
    shatter(world, victim) {
      const [second, ...rest] = random.shuffle(othersOf(world, victim));
      const sides = [[victim], [second], rest.splice(0, 1)];
      for (const node of rest) random.pick(sides).push(node);
      world.note(`      ${sides.map(names).join(" | ")}`);
      sim.partition(...sides.map(hosts));
      world.later(TIMEOUTS.suspect + spellMs(world) / 2, () => {
        if (world.calm || world.truce) return;
        FAULTS.heal(world, victim);
        if (random.chance(0.4)) return;
        world.note(`      but for ${names(sides[0])}`);
        sim.partition(hosts(sides[0]), hosts(sides.slice(1).flat()));
        if (random.chance(0.7)) faults.lag(world, second);
        atNextMerge = () => FAULTS.heal(world, victim);
      });
    },
    /** Newcomers start while the others are busy or out of reach, and so found a group of their own. */
    founding(world, victim) {
      const replaced = [victim, ...random.chance(0.4) ? [random.pick(othersOf(world, victim))] : []].filter((node) => {
        if (node.gone || !mayEnd(node)) return false;
        node.gone = true;
        node.recorder.crashed();
        sim.crash(node.host);
        return true;
      });
      if (replaced.length === 0) return;
      const others = world.slots.filter((node) => !replaced.includes(node));
      const busy = random.chance(0.3);
      world.note(`      ${names(replaced)} start anew, while ${names(others)} are ${busy ? "busy" : "out of reach"}`);
      if (!busy) sim.partition(hosts(replaced), hosts(others));
      else for (const { host } of others) sim.stall(host);
      world.later(1, () => replaced.forEach(({ slot }) => world.start(slot)));
      world.later(200 + spellMs(world), () => {
        if (busy) { for (const { host } of others) sim.resume(host); }
        else if (!world.calm) FAULTS.heal(world, victim);
      });
    },
    /** A slow link, over which a transfer lasts long enough for the next view change to overtake it. */
    lag(world, { host }) {
      const [delay, end] = [random.pick([15, 40, 80]), random.pick(["from", "to"] as const)];
      world.note(`      ${delay} ms ${end} it`);
      const stop = sim.filter((packet) =>
        packet[end].host === host.ip && !world.calm && !world.truce ? { delay } : undefined
      );
      sim.sleep(3 * spellMs(world)).then(stop);
    },
    /** Members disconnect one by one, and come back with their old copies while the others are out of reach. */
    async absence(world, victim) {
      const away = [victim, ...someOf(random, othersOf(world, victim)).slice(1)]
        .filter(({ gone, channel }) => !gone && channel.status === "connected");
      if (away.length === 0) return;
      const rest = world.slots.filter((node) => !away.includes(node));
      world.note(`      of ${names(away)}`);
      const disconnect = async (node: Node) => {
        await node.host.sleep(random.between(0, 150));
        await node.channel.disconnect();
      };
      await Promise.all(away.map((node) => {
        const left = world.track(node, "disconnect", disconnect(node), ["closed"]);
        // One that crashes meanwhile must not keep the others away.
        return Promise.race([left, sim.sleep(400)]);
      }));
      await sim.sleep(spellMs(world) / 2);
      if (!world.calm && !world.truce && random.chance(0.7)) {
        sim.partition(hosts(away), hosts(rest));
        healLater(world);
      }
      for (const node of away) {
        const back = node.host.sleep(random.between(0, 50)).then(() => node.channel.disconnect());
        world.track(node, "a return", back.then(() => node.gone || world.connect(node)), ["closed"]);
      }
    },
  };

  groups.watchers.push((group, view) => {
    const unsettled = group.voters.some(({ id, node }) => groups.latest(node)?.id === id && lags(node));
    if (unsettled) {
      world.count(view.merged ? "merges that overtake a transfer" : "other views that overtake a transfer");
    }
    if (view.merged && !world.calm) {
      atNextMerge?.();
      atNextMerge = undefined;
    }
    const grew = view.merged || (view.joined.length > 0 && world.nodes.length > world.plan.size);
    if (!grew || groups.legacy || !random.chance(pursuit)) return;
    sim.sleep(random.pick([1, 5, 30]) * random.next()).then(() => {
      if (world.calm || world.live.length === 0) return;
      if (world.live.some(lags)) world.count("faults during a transfer");
      strike(world, random.pick(world.live));
    });
  });

  return {
    faults,
    // A joiner is told when its only provider has vanished.
    // One of the release fails to connect if it was sent to a joiner whose provider has, and must connect again.
    expects: (node, { code, message }) =>
      code === "state-failed" &&
      (context.isOlder(node) ? /its own copy is not current/.test(message) : node.channel.status !== "open"),
    poll() {
      for (const copy of copies) copy.refresh();
    },
  };
}
