/** Finds a channel's blocks among its states, for the status page. Nothing in the channel imports it. */
import type { Block, BlockState } from "../features/state/block_state.ts";
import { type StorageHealth, subjectOf } from "../features/state/keeping.ts";
import { lifecycles } from "./lifecycle.ts";

/** How each block or scope that has a storage stands with it. */
export function* storedScopesOf(channel: object): Iterable<StorageHealth & { readonly subject: string }> {
  for (const { keeper, registry } of lifecycles.get(channel)?.session?.features.states.replicas.values() ?? []) {
    if (keeper) yield { ...keeper.health, subject: subjectOf(registry) };
  }
}

/** Each open block, with the name of the scope that it was made from, which is empty for the channel. */
export function* blocksOf(channel: object): Iterable<{ readonly block: Block; readonly scope: string }> {
  for (const { name, states } of lifecycles.get(channel)?.registries.values() ?? []) {
    for (const state of states.values()) {
      const { block } = state as Partial<BlockState>;
      if (block) yield { block, scope: name.slice(1, -`/$${block.kind}:${block.name}`.length) };
    }
  }
}
