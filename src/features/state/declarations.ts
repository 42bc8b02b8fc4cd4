/** What belongs to a scope's states whether or not the channel is connected. */
import type { ValueState } from "../../api/state.ts";
import type { ScopeRegistry } from "../../messaging/scopes/registry.ts";
import { NO_ANCESTRY } from "./ancestry.ts";
import type { Block, BlockState } from "./block_state.ts";
import { checkStorageOptions } from "./keeping.ts";
import { UpdateLog } from "./update_log.ts";

/** The most states and blocks that a channel may have, in all its scopes. */
export const MOST_STATES = 20_000;

const logs = new WeakMap<ScopeRegistry, UpdateLog>();

export function updateLogOf(registry: ScopeRegistry): UpdateLog {
  if (!logs.has(registry)) logs.set(registry, new UpdateLog());
  return logs.get(registry)!;
}

/** The block whose scope this is. */
export function blockOf({ states }: ScopeRegistry): Block | undefined {
  return states.size === 1 ? (states.values().next().value as Partial<BlockState>).block : undefined;
}

export function declareState(registry: ScopeRegistry, name: string, state: ValueState<unknown>): void {
  if (registry.states.has(name)) throw new TypeError(`There already is a state "${name}": withdraw that one first`);
  if (registry.census.states >= MOST_STATES) {
    throw new RangeError(`A channel may have ${MOST_STATES} states and blocks: close some, or keep more in each`);
  }
  checkStorageOptions(registry, name, state);
  const log = updateLogOf(registry);
  // What an earlier connection counted went into states that have been withdrawn since.
  if (registry.states.size === 0 && !registry.view) log.ancestry = NO_ANCESTRY;
  registry.states.set(name, state);
  if (!registry.closed) registry.census.states++;
  (state as Partial<BlockState>).block?.attach(log.status);
}

/** False if that state had been withdrawn already. */
export function withdrawState(registry: ScopeRegistry, name: string, state: ValueState<unknown>): boolean {
  if (registry.states.get(name) !== state) return false;
  if (!registry.closed) registry.census.states--;
  return registry.states.delete(name);
}
