import type { Lease, Lock } from "../../../src/blocks/mod.ts";
import type { Node, Workload } from "../../testing/soak/world.ts";
import { attempt, repeat, WRITE_FAILURES } from "./activity.ts";
import { type Context, withScope } from "./context.ts";
import { checkTokens, type Tenure, Tenures } from "./tokens.ts";

export function checkLeases(leases: readonly Tenure[]): string[] {
  const overlaps = leases.flatMap(({ name, from, beside }) =>
    beside.filter(({ grant }) => grant.binding)
      .map((other) => `${name} got the lock at ${from.toFixed(2)}, while the lease of ${other.name} ran`)
  );
  return [...overlaps, ...checkTokens(leases)];
}

export function lock(context: Context): Workload {
  const { world } = context;
  const { random, sim, plan } = world;
  if (!plan.quorum || plan.slotWithoutQuorum !== undefined) return {};
  const tenures = new Tenures(context);
  const leases = new Map<Tenure, { lease: Lease; node: Node }>();
  const leaseMs = random.pick([150, 400, 700]);

  async function hold(node: Node, shared: Lock): Promise<void> {
    const timeout = random.chance(0.5) ? random.pick([5, 100, 500]) : undefined;
    const codes = [...WRITE_FAILURES, "excluded", ...timeout ? ["timeout"] : []];
    const { value: lease } = await attempt(world, node, "acquire", shared.acquire({ timeout }), codes);
    if (!lease) return;
    // A lease binds by the clock, also that of a holder that has stalled or died. One that runs must have been told.
    const beside = [...leases].filter(([, { lease, node }]) =>
      lease.remaining > 0 || (node.host.state === "running" && !lease.signal.aborted)
    ).map(([tenure]) => tenure);
    leases.set(tenures.begin(node, lease.token, beside), { lease, node });
    const holdMs = world.calm ? 0 : random.pick([0, 20, 200, 600]);
    await world.track(node, "a lease", sim.sleep(holdMs).then(() => node.host.sleep(0)).then(lease.release));
    world.count(`leases ended by ${lease.signal.reason.code}`);
  }

  return {
    start(node) {
      const options = { lease: leaseMs, tokenFloor: tenures.floorFor(node, () => scope) };
      const [shared, scope] = withScope(node, (parent) => new (context.blocksOf(node).Lock)(parent, "soak", options));
      tenures.follow(node, scope);
      repeat(world, node, 7, () => hold(node, shared));
    },
    check() {
      tenures.countExemptions();
      return checkLeases(tenures.all);
    },
  };
}
