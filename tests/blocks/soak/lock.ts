import type { Standing } from "../../../src/compat/blocks.ts";
import { type Lease, Lock } from "../../../src/blocks/mod.ts";
import type { Node, Workload, World } from "../../testing/soak/world.ts";
import { attempt, repeat, WRITE_FAILURES } from "./activity.ts";
import { type Promised, Replicas } from "./replicas.ts";

/** A lease or a term. */
export interface Tenure {
  readonly name: string;
  readonly token: number;
  readonly promised: Promised;
  /** When its token was asked for, and when it began. */
  readonly askedAt: number;
  readonly from: number;
  /** The earlier ones that were still in force when it began. */
  readonly beside: readonly Tenure[];
}

/** A token is higher than all that were given before it was asked for, and is never given twice. */
export function checkTokens(tenures: readonly Tenure[]): string[] {
  return tenures.flatMap((later, index) =>
    tenures.slice(0, index).filter(({ promised, token, from }) =>
      !promised.forgotten &&
      (from < later.askedAt ? token >= later.token : token === later.token && !later.promised.forgotten)
    ).map(({ name, token }) => `${later.name} got the token ${later.token} after ${name} got ${token}`)
  );
}

export function checkLeases(leases: readonly Tenure[]): string[] {
  const overlaps = leases.flatMap(({ name, from, beside }) =>
    beside.filter(({ promised }) => !promised.forgotten)
      .map((other) => `${name} got the lock at ${from.toFixed(2)}, while the lease of ${other.name} ran`)
  );
  return [...overlaps, ...checkTokens(leases)];
}

export function lock(world: World): Workload {
  const { random, sim } = world;
  if (!world.plan.quorum) return {};
  const replicas = new Replicas<Standing>(world);
  const leases = new Map<Tenure, { lease: Lease; node: Node }>();
  const leaseMs = random.pick([150, 400, 700]);

  async function hold(node: Node, shared: Lock): Promise<void> {
    const askedAt = sim.now;
    const timeout = random.chance(0.5) ? random.pick([5, 100, 500]) : undefined;
    const codes = [...WRITE_FAILURES, "excluded", ...timeout ? ["timeout"] : []];
    const { value: lease } = await attempt(world, node, "acquire", shared.acquire({ timeout }), codes);
    if (!lease) return;
    // A lease binds by the clock, also that of a holder that has stalled or died. One that runs must have been told.
    const beside = [...leases].filter(([, { lease, node }]) =>
      lease.remaining > 0 || (node.host.state === "running" && !lease.signal.aborted)
    ).map(([tenure]) => tenure);
    const { token } = lease;
    const promised = replicas.promised((copy) => copy.token >= token);
    leases.set({ name: node.host.name, token, promised, askedAt, from: sim.now, beside }, { lease, node });
    const holdMs = world.calm ? 0 : random.pick([0, 20, 200, 600]);
    await world.track(node, "a lease", sim.sleep(holdMs).then(() => node.host.sleep(0)).then(lease.release));
    world.count(`leases ended by ${lease.signal.reason.code}`);
  }

  return {
    start(node) {
      const shared = new Lock(replicas.parentFor(node), "soak", { lease: leaseMs });
      repeat(world, node, 7, () => hold(node, shared));
    },
    check: (history) => [...replicas.check(history), ...checkLeases([...leases.keys()])],
  };
}
