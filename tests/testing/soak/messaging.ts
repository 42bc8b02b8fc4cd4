import type { ProbeOptions } from "../../../src/testing/mod.ts";
import { someOf } from "./plan.ts";
import type { Node, Workload, World } from "./world.ts";

/** Every way to send, in bursts, to handlers that may be slow and may send. They borrow their bytes, or spoil and keep them. */
export function messaging(world: World): Workload {
  const { random, plan } = world;
  const deliveries = someOf(random, ["fifo", "total", "total", "unordered", "unreliable"] as const);
  const often = (chance: number) => random.chance(0.6) ? chance : 0;
  const mix = {
    unicast: often(0.3),
    batch: often(0.1),
    large: often(0.08),
    ack: often(0.2),
    flush: often(0.08),
    trySend: often(0.1),
    slow: often(0.1),
    reply: often(0.3 / plan.size),
    discardOwn: random.chance(0.2) ? 0.3 : 0,
  };
  // Each multicast is delivered `size` times, so larger groups send less to cost about the same.
  const pauseMs = plan.size * plan.stormMs / random.pick([15, 40, 80]);

  function choose({ channel }: Node, inHandler = false): ProbeOptions {
    const { members } = channel.view;
    const to = !random.chance(mix.unicast)
      ? undefined
      : random.chance(0.7)
      ? [random.pick(members)]
      : someOf(random, members);
    const chosen = random.pick(deliveries);
    const delivery = to && chosen === "total" ? "fifo" : chosen;
    const bytes = random.chance(mix.large) ? random.pick([1200, 3000, 6000, 20_000]) : 40;
    const probe = { to, delivery, bytes: random.integer(Math.ceil(bytes * 0.9), bytes) };
    // Batches would make replies multiply, and an ack could wait for a handler that waits for this one.
    if (inHandler) return probe;
    if (random.chance(mix.batch)) return { ...probe, bytes: Math.min(probe.bytes, 3000), batch: random.integer(2, 6) };
    if (random.chance(mix.trySend)) return { ...probe, wait: false };
    if (delivery === "unreliable" || !random.chance(mix.ack)) return probe;
    if (delivery === "total" && plan.quorum && random.chance(0.7)) return { ...probe, ack: "handled", until: "quorum" };
    return { ...probe, ack: random.pick(["received", "handled"] as const) };
  }

  const canSend = (node: Node) => !world.calm && node.host.state === "running" && node.channel.status === "connected";

  async function produce(node: Node): Promise<void> {
    while (!world.calm && node.channel.status !== "closed") {
      await world.sim.sleep(random.between(0, 2 * pauseMs));
      for (let burst = random.integer(1, 5); burst > 0 && canSend(node); burst--) {
        const sent = random.chance(mix.flush) ? node.recorder.flush() : node.recorder.send(choose(node));
        if (random.chance(0.5)) await sent;
      }
    }
  }

  const kept: Uint8Array[] = [];
  let changed = 0;

  async function linger({ host }: Node, data: Uint8Array): Promise<void> {
    const before = data.slice();
    await host.sleep(random.pick([2, 20, 200]));
    if (data.some((byte, i) => byte !== before[i])) changed++;
  }

  return {
    options: () => ({ discardOwn: random.chance(mix.discardOwn) }),
    start(node) {
      const borrow = random.chance(0.5);
      node.channel.on("probe", ({ data }) => {
        if (!borrow) kept.push(data.fill(0));
        if (!world.calm && random.chance(mix.slow)) return world.track(node, "a slow handler", linger(node, data));
        if (canSend(node) && random.chance(mix.reply)) return node.recorder.send(choose(node, true));
      }, { ...random.chance(0.3) && { concurrency: 1 }, ...borrow && { borrow } });
      produce(node);
    },
    check() {
      changed += kept.filter((data) => data.some((byte) => byte !== 0)).length;
      return changed > 0 ? [`${changed} payloads changed while a handler had them`] : [];
    },
  };
}
