/** One seed: a storm of work and faults, then a calm in which the group must converge, then the checkers. */
import { reasonOf } from "../../../src/base/errors.ts";
import { checkHistory, type History, type Packet } from "../../../src/testing/mod.ts";
import { accuracy } from "./accuracy.ts";
import { makeTrouble } from "./faults.ts";
import { abbreviate, describeFrame, framesOf, reassembling } from "./frames.ts";
import { messaging } from "./messaging.ts";
import { queueLimits, TIMEOUTS } from "./plan.ts";
import { standOff } from "./standoff.ts";
import type { Outcome, RunOptions } from "./suite.ts";
import { nameOfSlot, type Workload, World } from "./world.ts";

const CONVERGE_MS = 6000;

/** `workloads` says what the members do. A suite for a feature passes its own. */
export async function runSeed(
  seed: number,
  options: RunOptions = {},
  workloads: (world: World) => Workload[] = (world) => [messaging(world), accuracy(world)],
): Promise<Required<Outcome>> {
  const { trace } = options;
  const world = new World(seed, trace && ((line) => trace(abbreviate(line))));
  const { sim, plan, random } = world;
  world.workloads.push(...workloads(world));
  world.note(`PLAN ${JSON.stringify(plan)}`);
  world.count(`runs of ${plan.size} members`);
  world.count(`runs over ${plan.transport}`);
  if (plan.quorum) world.count("runs with a quorum");
  if (plan.standoff) world.count("runs with links that stay broken");
  if (options.frames) traceFrames(world);

  let history: History = { members: [] };
  const stopPolling = poll(world);
  try {
    const spreadMs = random.pick([0, 20, 200]);
    const starts = Array.from({ length: plan.size }, async (_, slot) => {
      await sim.sleep(random.between(0, spreadMs));
      if (!plan.vacant?.includes(slot)) world.start(slot);
    });
    Promise.all(starts).then(() => makeTrouble(world));
    await sim.advance(spreadMs + plan.stormMs);
    for (const workload of world.workloads) await workload.prolong?.();
    world.calm = true;
    sim.configure({ loss: 0, duplication: 0, reordering: 0 });
    if (plan.standoff) await standOff(world);
    const strayTraffic = await calmDown(world);
    // A copy, since closing changes every member's fate.
    const members = world.nodes.flatMap(({ recorder }) => recorder.members).map((member) => ({ ...member }));
    // The history's checker knows only one quorum for all.
    const quorum = plan.slotWithoutQuorum === undefined ? plan.quorum : undefined;
    history = { members, quorum, settled: true, strayTraffic, queueLimits: queueLimits(plan) };
    world.violations.push(...checkHistory(history), ...world.workloads.flatMap((w) => w.check?.(history) ?? []));
    await closeAll(world);
  } catch (error) {
    world.violations.push(
      error instanceof Error && error.cause instanceof Error ? error.cause.stack! : reasonOf(error),
    );
  }
  await stopPolling();
  for (const event of history.members.flatMap(({ events }) => events)) {
    if (event.kind === "deliver") world.count("deliveries");
    else if (event.kind === "view") world.count(event.primary ? "views" : "views without a quorum");
    else if (event.kind === "send" && event.durable) world.count("durable sends");
    else if (event.kind === "error" || event.kind === "failed") world.count(`errors: ${event.code}`);
  }
  return { history, violations: world.violations.map(abbreviate), counts: world.counts };
}

/** Lets the workloads look after every event, until the returned function is called. */
function poll({ sim, workloads }: World): () => Promise<void> {
  const polling = workloads.filter((workload) => workload.poll);
  let stopped = polling.length === 0;
  const look = () => {
    for (const workload of polling) workload.poll!();
    return stopped;
  };
  // What fails this wait also fails the run's own.
  const waited = stopped ? undefined : sim.until(look, { limit: Number.MAX_SAFE_INTEGER }).catch(() => {});
  return async () => {
    stopped = true;
    await waited;
  };
}

/** Ends all faults, and waits until the group rests in silence. If it never does, returns what it kept sending. */
async function calmDown(world: World): Promise<string[]> {
  const { sim } = world;
  world.note("CALM");
  sim.heal();
  const stray = new Set<string>();
  const wholeFramesOf = reassembling();
  const listen = (packet: Packet) => {
    for (const seen of wholeFramesOf(packet)) {
      const routine = seen.type === "status" ? !seen.sentAt && !seen.gossip && !seen.wantsRound : seen.type === "hello";
      if (!routine) stray.add(`${seen.type} from ${packet.from.host}`);
    }
  };
  for (const giveUpAt = sim.now + CONVERGE_MS; sim.now < giveUpAt;) {
    await sim.advance(TIMEOUTS.heartbeat / 2);
    if (!isAtRest(world)) continue;
    stray.clear();
    const stopListening = sim.filter(listen);
    await sim.advance(2 * TIMEOUTS.heartbeat);
    stopListening();
    if (stray.size === 0 && isAtRest(world)) break;
  }
  for (const { recorder } of world.live) recorder.isIdle();
  for (const { node, what } of world.pending) {
    if (node.host.state !== "crashed") world.violations.push(`G8: ${what} on ${node.host.name} never settled`);
  }
  return [...stray];
}

function isAtRest(world: World): boolean {
  const { live } = world;
  return world.isIdle() && !world.workloads.some((workload) => workload.isBusy?.()) &&
    live.every(({ channel: { view } }) => view.members.length === live.length && view.id === live[0].channel.view.id);
}

async function closeAll(world: World): Promise<void> {
  world.note("CLOSE");
  await world.sim.run(Promise.all(world.live.map(({ channel }) => channel.close())), { what: "all to close" });
  for (const { host } of world.nodes) {
    if (host.handles > 0) world.violations.push(`${host.name} is closed but holds ${host.handles} sockets or timers`);
  }
}

function traceFrames(world: World): void {
  const nameOf = (ip: string) => nameOfSlot(Number(ip.split(".")[3]) - 1);
  world.sim.filter((packet) => {
    for (const seen of framesOf(packet)) {
      world.note(`  ${nameOf(packet.from.host)}>${nameOf(packet.to.host)} ${describeFrame(seen)}`);
    }
  });
}
