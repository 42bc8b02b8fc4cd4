import { framesOf } from "./frames.ts";
import { type FaultKind, someOf, TIMEOUTS } from "./plan.ts";
import type { Fault, Node, World } from "./world.ts";

/** The control messages at which faults strike. `install` stands twice, to be picked twice as often. */
export const STEPS = ["propose", "report", "cut", "ready", "install", "install", "repair", "goodbye"];

/** Makes trouble at random times, and at chosen steps of view changes, until the world is calm. */
export async function makeTrouble(world: World): Promise<void> {
  const { sim, random, plan } = world;
  if (random.chance(plan.aiming / 2)) aim(world);
  const meanMs = random.pick([60, 200, 400]);
  for (await sim.sleep(random.between(0, 300)); !world.calm; await sim.sleep(random.between(0, 2 * meanMs))) {
    // The coordinator has the most to lose.
    const coordinators = world.live.filter(({ channel }) => {
      return channel.status === "connected" && channel.view.coordinator.id === channel.self.id;
    });
    const victims = coordinators.length > 0 && random.chance(0.4) ? coordinators : world.live;
    if (victims.length > 0) strike(world, random.pick(victims));
  }
}

/** Does one of the plan's faults. */
export function strike(world: World, victim: Node, step?: string): void {
  if (world.truce) return;
  const kind = world.random.pick(world.plan.faults);
  const fault = world.workloads.find(({ faults }) => faults?.[kind])?.faults?.[kind] ?? FAULTS[kind];
  world.note(`FAULT ${kind} ${victim.host.name}${step ? ` at ${step}` : ""}`);
  world.count(`faults: ${kind}`);
  if (step) world.count(`faults at a step: ${step}`);
  world.track(victim, kind, Promise.resolve(fault(world, victim)));
  if (world.random.chance(world.plan.aiming)) aim(world);
}

/** Strikes either end of a control message, as it is sent: so some of the members get a step and the others do not. */
function aim(world: World): void {
  const { sim, random } = world;
  const step = random.pick(STEPS);
  let toSkip = random.integer(0, world.plan.size - 1);
  const disarm = sim.filter((packet) => {
    if (!framesOf(packet).some(({ type }) => type === step) || toSkip-- > 0) return;
    disarm();
    const { host: ip } = random.chance(0.7) ? packet.from : packet.to;
    const victim = world.live.find(({ host }) => host.ip === ip);
    if (victim && !world.calm) strike(world, victim, step);
  });
  sim.sleep(1.5 * TIMEOUTS.suspect).then(disarm);
}

/** From much shorter than the failure timeout to much longer, and often about as long. */
export function spellMs({ random }: World): number {
  return TIMEOUTS.suspect * random.pick([0.1, 0.6, 1, 1, 2]) * random.between(0.7, 1.3);
}

export function othersOf(world: World, victim: Node): Node[] {
  return world.slots.filter((node) => node !== victim);
}

export function healLater(world: World): void {
  if (world.random.chance(0.7)) {
    world.sim.sleep(spellMs(world)).then(() => world.calm || FAULTS.heal(world, world.slots[0]));
  }
}

function replaceLater(world: World, victim: Node): void {
  if (world.random.chance(0.25) && world.live.length > 1) return;
  world.later(world.random.chance(0.3) ? 1 : spellMs(world), () => world.start(victim.slot));
}

function kill(world: World, victim: Node, how: "crash" | "powerOff"): void {
  victim.gone = true;
  victim.recorder.crashed();
  world.sim[how](victim.host);
  replaceLater(world, victim);
}

const lateScopes = new WeakMap<Node, number>();
export const hosts = (nodes: readonly Node[]) => nodes.map(({ host }) => host);
export const names = (nodes: readonly Node[]) => nodes.map(({ host }) => host.name).join("");

export const FAULTS: Record<FaultKind, Fault> = {
  partition(world, victim) {
    const far = someOf(world.random, othersOf(world, victim));
    // Leaving the rest on neither side makes a network in which reaching is not transitive.
    const near = world.random.chance(0.7) ? world.slots.filter((node) => !far.includes(node)) : [victim];
    world.note(`      ${names(near)} | ${names(far)}`);
    world.sim.partition(hosts(near), hosts(far));
    healLater(world);
  },
  block(world, victim) {
    const [from, to] = world.random.shuffle([[victim], someOf(world.random, othersOf(world, victim))]);
    world.note(`      ${names(from)} cannot reach ${names(to)}`);
    world.sim.block(hosts(from), hosts(to));
    healLater(world);
  },
  heal(world) {
    world.note("HEAL");
    world.sim.heal();
  },
  crash: (world, victim) => kill(world, victim, "crash"),
  powerOff: (world, victim) => kill(world, victim, "powerOff"),
  stall(world, victim) {
    const ms = spellMs(world);
    world.note(`      for ${ms.toFixed(0)} ms`);
    world.sim.stall(victim.host);
    world.later(ms, () => world.sim.resume(victim.host));
  },
  reset(world, victim) {
    world.sim.reset(
      victim.host,
      world.random.chance(0.5) ? world.random.pick(othersOf(world, victim)).host : undefined,
    );
  },
  forget(world, victim) {
    const peer = world.random.chance(0.5) ? world.random.pick(othersOf(world, victim)) : undefined;
    world.sim.forget(victim.host, peer?.host);
  },
  /** A proxy restarts, and stands before that address from then on. */
  proxy(world, { host }) {
    world.sim.proxy(host, "down");
    world.later(spellMs(world), () => world.sim.proxy(host, "up"));
  },
  sendLimit(world) {
    world.sim.configure({ sendLimit: world.random.integer(640, 1232) });
  },
  async leave(world, victim) {
    victim.gone = true;
    await victim.host.sleep(0);
    await world.track(victim, "close", victim.channel.close());
    replaceLater(world, victim);
  },
  async reconnect(world, victim) {
    await victim.host.sleep(0);
    await world.track(victim, "disconnect", victim.channel.disconnect(), ["closed"]);
    if (world.random.chance(0.5)) await victim.host.sleep(spellMs(world));
    if (!victim.gone) await world.connect(victim);
  },
  /** Holds back one step of view changes on a member's links, so that rounds overlap and some install what others do not. */
  muffle(world, { host }) {
    const { sim, random } = world;
    const [step, end] = [random.pick(STEPS), random.pick(["from", "to"] as const)];
    const endsAt = sim.now + spellMs(world);
    world.note(`      every ${step} ${end} it until ${endsAt.toFixed(0)}`);
    const stop = sim.filter((packet) => {
      if (packet[end].host !== host.ip || !framesOf(packet).some(({ type }) => type === step)) return;
      return packet.protocol === "udp" && random.chance(0.7) ? "drop" : { delay: Math.max(endsAt - sim.now, 0) };
    });
    world.later(endsAt - sim.now, stop);
  },
  /** A scope that opens late fetches its state, at a cut that users do not see. */
  async cut(_world, victim) {
    await victim.host.sleep(0);
    if (victim.gone) return;
    const serial = (lateScopes.get(victim) ?? 0) + 1;
    lateScopes.set(victim, serial);
    victim.channel.scope(`late ${serial}`, {}).state("nothing", { get: () => 0, set() {} });
  },
  lossBurst(world) {
    world.sim.configure({ loss: 0.6 });
    world.sim.sleep(spellMs(world)).then(() => world.calm || world.sim.configure({ loss: world.plan.network.loss }));
  },
};
