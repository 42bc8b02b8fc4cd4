/**
 * A host's clean leave. It hands its keys over, or with nobody to take them stores its actors. Then it leaves the table,
 * and stays until every member has got back the calls that it had sent here.
 */
import type { Member } from "../api/member.ts";
import type { Clock } from "../base/adapter.ts";
import { MusterError } from "../base/errors.ts";
import { abortable } from "../base/waiting.ts";
import type { Scope } from "../channel/scope.ts";
import type { Conditions } from "./common/conditions.ts";
import { OwnMethod } from "./common/protocol.ts";
import type { ActorHost } from "./host.ts";
import type { Slot } from "./hosting/slot.ts";
import type { TableReplica } from "./placement/replica.ts";

/** The shares of `timeouts.leave` after which it waits no longer for newcomers, for handlers, and for takers or a storage. */
const PATIENCE = { newcomers: 0.25, handlers: 0.5, takers: 0.75 };
const SAVE_AGAIN_MS = 200;

export interface DepartureParts {
  readonly host: ActorHost;
  readonly scope: Scope;
  readonly clock: Clock;
  readonly replica: TableReplica;
  readonly conditions: Conditions;
  readonly hasStorage: boolean;
  /** What the actors' signals abort with. */
  readonly reason: MusterError;
}

/** For each member, its kinds of actors that are leaving. */
const leavers = new WeakMap<Member, Set<DepartureParts>>();

/** `signal` aborts when the time is up. It may reject if the connection ends first. */
export async function depart(parts: DepartureParts, signal: AbortSignal): Promise<void> {
  const { host, scope, clock, replica, reason } = parts;
  const takers = new AbortController();
  const late = new MusterError("closed", `its member is leaving, and the handler took over half of "timeouts.leave"`);
  let isLate = false;
  const cancels = [
    clock.after(PATIENCE.handlers * scope.timeouts.leave, () => {
      isLate = true;
      host.admits = "none";
      host.residents.abandonTurns(late);
    }),
    clock.after(PATIENCE.takers * scope.timeouts.leave, () => takers.abort()),
  ];
  const all = leavers.get(scope.self) ?? new Set();
  leavers.set(scope.self, all.add(parts));
  try {
    host.lease.leaving = true;
    host.lease.renew();
    // What cannot be handed over must still be stored.
    await handOver(parts, takers.signal).catch(() => {});
    if (await finishTurns(parts, () => isLate, signal)) await handOver(parts, takers.signal).catch(() => {});
    if (parts.hasStorage) await abortable(storeRest(parts, takers.signal), signal, "The leave");
    else reportRest(parts);
    await awaitReceipts(parts, takers.signal);
  } finally {
    for (const cancel of cancels) cancel();
    all.delete(parts);
    host.stop(reason);
  }
  if (!scope.view.primary) return;
  await abortable(replica.write({ kind: "quit" }), signal, "The leave");
  await scope.callAll(OwnMethod.drained, null, { to: scope.view.members, signal });
}

/**
 * Lets the handlers that run here finish, with the calls that they make. Those of this member's other kinds of actors
 * count too, since they may call these. Says whether it had to wait, in which time a taker may have come.
 */
async function finishTurns(
  { host, scope }: DepartureParts,
  isLate: () => boolean,
  signal: AbortSignal,
): Promise<boolean> {
  if (!isLate()) host.admits = "nested";
  const all = leavers.get(scope.self)!;
  const busy = (): DepartureParts | undefined =>
    isLate() || signal.aborted || host.isStopped || host.holdings.units.size === 0
      ? undefined
      : [...all].find(({ host }) =>
        !host.isStopped && host.admits !== "none" && host.residents.scheduler.running.size > 0
      );
  const waits = busy() !== undefined;
  for (let other = busy(); other; other = busy()) await other.conditions.until(() => busy() !== other, signal);
  host.admits = "none";
  return waits;
}

async function handOver({ host, scope, replica, conditions }: DepartureParts, signal: AbortSignal): Promise<void> {
  const entry = () => replica.table.hosts.get(scope.self.id);
  const isOver = (): boolean => host.isStopped || !scope.view.primary || !host.lease.isInTable;
  const isDone = (): boolean => isOver() || (entry()!.leaving && host.holdings.units.size === 0);
  const hasTaker = (): boolean => host.giver.takers.length > 0;
  await conditions.until(() => isDone() || (entry()!.leaving && !hasTaker()), signal);
  while (!isDone() && !signal.aborted) {
    // A member that has just connected may not be in the table yet.
    await scope.callAll(OwnMethod.joined, null, { timeout: PATIENCE.newcomers * scope.timeouts.leave });
    const own = host.lease.renew();
    await conditions.until(() => isDone() || host.lease.confirmed >= own, signal);
    if (isOver() || !hasTaker()) return;
    await conditions.until(() => isDone() || !hasTaker(), signal);
  }
}

/** Nobody else could tell of the states whose taker was cut off before it saw their move. */
async function awaitReceipts({ host, scope, conditions }: DepartureParts, signal: AbortSignal): Promise<void> {
  const isOver = (): boolean =>
    host.isStopped || !scope.view.primary || !host.receipts.awaits((taker) => scope.view.has(taker));
  await conditions.until(isOver, signal);
  host.discardHanded(host.receipts.takeAll());
}

function restOf(host: ActorHost): Slot[] {
  return [...host.residents.slots].filter((slot) => slot.hasState);
}

/** Stores the actors that nobody has taken. It is their last chance, so it tries again until `patience` aborts. */
async function storeRest({ host, scope, clock }: DepartureParts, patience: AbortSignal): Promise<void> {
  while (true) {
    const failure = await host.residents.putAway(restOf(host), () => true);
    if (host.isStopped || restOf(host).length === 0) return;
    if (failure && (failure.code !== "storage-failed" || patience.aborted)) return scope.report(failure);
    await new Promise<void>((resolve) => clock.after(SAVE_AGAIN_MS, resolve));
  }
}

/** Without a storage, actors end with their last host. That is a fault only if there is another. */
function reportRest({ host, scope, replica }: DepartureParts): void {
  const rest = restOf(host);
  if (rest.length === 0) return;
  if (!replica.table.targets.some((target) => target !== "" && target !== scope.self.id)) return;
  const message = `Left with the states of ${rest.length} actor(s), since no other host could take them in time`;
  scope.report(new MusterError("state-failed", message, { delivered: "maybe" }));
}
