/** What belongs to a scope's states whether or not the channel is connected. */
import type { ValueState } from "../api/state.ts";
import type { Namespace } from "../namespace.ts";
import { NO_ANCESTRY } from "./ancestry.ts";
import type { Block, BlockState } from "./block_state.ts";
import { UpdateLog } from "./update_log.ts";

/** The most states and blocks that a channel may have, in all its scopes. */
export const MOST_STATES = 20_000;

const logs = new WeakMap<Namespace, UpdateLog>();

export function updateLogOf(namespace: Namespace): UpdateLog {
  if (!logs.has(namespace)) logs.set(namespace, new UpdateLog());
  return logs.get(namespace)!;
}

/** The block whose scope this is. */
export function blockOf({ states }: Namespace): Block | undefined {
  return states.size === 1 ? (states.values().next().value as Partial<BlockState>).block : undefined;
}

export function declareState(namespace: Namespace, name: string, state: ValueState<unknown>): void {
  if (namespace.states.has(name)) throw new TypeError(`There already is a state "${name}": withdraw that one first`);
  if (namespace.census.states >= MOST_STATES) {
    throw new RangeError(`A channel may have ${MOST_STATES} states and blocks: close some, or keep more in each`);
  }
  const log = updateLogOf(namespace);
  // What an earlier connection counted went into states that have been withdrawn since.
  if (namespace.states.size === 0 && !namespace.view) log.ancestry = NO_ANCESTRY;
  namespace.states.set(name, state);
  if (!namespace.closed) namespace.census.states++;
  (state as Partial<BlockState>).block?.attach(log.status);
}

/** False if that state had been withdrawn already. */
export function withdrawState(namespace: Namespace, name: string, state: ValueState<unknown>): boolean {
  if (namespace.states.get(name) !== state) return false;
  if (!namespace.closed) namespace.census.states--;
  return namespace.states.delete(name);
}
