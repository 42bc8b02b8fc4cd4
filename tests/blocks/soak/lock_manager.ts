import { MusterError } from "../../../src/base/errors.ts";
import type { LockManager, LockMode, NamedLock } from "../../../src/blocks/mod.ts";
import type { Scope } from "../../../src/channel/scope.ts";
import type { Node, Workload } from "../../testing/soak/world.ts";
import { attempt, repeat, WRITE_FAILURES } from "./activity.ts";
import { type Context, withScope } from "./context.ts";
import { checkLeases } from "./lock.ts";
import { type Tenure, Tenures } from "./tokens.ts";

/** A grant of a lock manager. Its tenure's `beside` has only those that it should have excluded. */
export interface Holding {
  readonly tenure: Tenure;
  readonly name: string;
  readonly mode: LockMode;
  /** Whether its name may be stolen. */
  readonly stealable: boolean;
}

/**
 * Beyond what holds for a lock's leases: of two grants of one name that exclude each other, the later has the higher
 * token, whenever it was asked for. With steals that holds only for the order of the requests, since a holder that has
 * yet to hear of one may start after its thief.
 */
export function checkHoldings(holdings: readonly Holding[]): string[] {
  const falls = holdings.flatMap((later, index) =>
    holdings.slice(0, index).filter((earlier) =>
      conflict(earlier, later) && earlier.tenure.grant.binding && later.tenure.grant.binding &&
      earlier.tenure.token >= later.tenure.token && !later.stealable
    ).map(({ tenure }) =>
      `${later.tenure.name} held "${later.name}" with the token ${later.tenure.token}, after ${tenure.token}`
    )
  );
  return [...falls, ...checkLeases(holdings.map(({ tenure }) => tenure))];
}

function conflict(a: Pick<Holding, "name" | "mode">, b: Pick<Holding, "name" | "mode">): boolean {
  return a.name === b.name && (a.mode === "exclusive" || b.mode === "exclusive");
}

export function lockManager(context: Context): Workload {
  const { world } = context;
  const { random, sim, plan } = world;
  if (!plan.quorum || plan.slotWithoutQuorum !== undefined) return {};
  const tenures = new Tenures(context);
  const holdings: (Holding & { lock: NamedLock; node: Node })[] = [];
  const leaseMs = random.pick([150, 400, 700]);
  const names = ["x", "y"].slice(0, random.integer(1, 2));
  /** The name that steals aim at. Its holders may overlap, so the others are kept free of them. */
  const stolen = random.chance(0.3) ? "z" : undefined;
  world.count("runs with a lock manager");

  async function hold(node: Node, locks: LockManager, scope: Scope): Promise<void> {
    const name = stolen && random.chance(0.5) ? stolen : random.pick(names);
    const steal = name === stolen && random.chance(0.5);
    const mode = !steal && random.chance(0.35) ? "shared" : "exclusive";
    const ifAvailable = !steal && random.chance(0.2);
    const limit = steal || ifAvailable || random.chance(0.6) ? undefined : new AbortController();
    if (limit) sim.sleep(random.pick([1, 100, 500])).then(() => limit.abort(new MusterError("aborted", "Too long")));
    const claim = tenures.claim(node, scope);
    const done = locks.request(name, { mode, steal, ifAvailable, signal: limit?.signal }, async (lock) => {
      if (!lock) return world.count("locks that were not available");
      // A lease binds by the clock, also that of a holder that has stalled or died. One that runs must have been told.
      const beside = holdings.filter((other) =>
        name !== stolen && conflict(other, lock) &&
        (other.lock.remaining > 0 || (other.node.host.state === "running" && !other.lock.signal.aborted))
      ).map(({ tenure }) => tenure);
      const tenure = tenures.begin(node, lock.token, beside, claim);
      holdings.push({ tenure, name, mode, stealable: name === stolen, lock, node });
      await sim.sleep(world.calm ? 0 : random.pick([0, 20, 200, 600])).then(() => node.host.sleep(0));
      world.count(`named locks ended by ${lock.signal.reason?.code ?? "a release"}`);
    }).catch((error) => {
      if (name !== stolen || error.name !== "AbortError") throw error;
      world.count("locks that were stolen");
    });
    const codes = [...WRITE_FAILURES, ...limit ? ["aborted"] : [], ...context.groups.legacy ? ["unsupported"] : []];
    await attempt(world, node, "lock request", done, codes, `${mode} ${name}${steal ? " by a steal" : ""}`);
  }

  return {
    start(node) {
      if (context.isOlder(node)) return;
      const { LockManager } = context.blocksOf(node);
      const [locks, scope] = withScope(node, (parent) => new LockManager(parent, "soak", { lease: leaseMs }));
      tenures.follow(node, scope);
      repeat(world, node, 10, () => hold(node, locks, scope));
    },
    check() {
      tenures.countExemptions();
      return checkHoldings(holdings);
    },
  };
}
