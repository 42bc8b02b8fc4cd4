/** Finds a channel's blocks among its states, for the status page. Nothing in the channel imports it. */
import type { Block, BlockState } from "../features/state/block_state.ts";
import { lifecycles } from "./lifecycle.ts";

/** Each open block, with the name of the scope that it was made from, which is empty for the channel. */
export function* blocksOf(channel: object): Iterable<{ readonly block: Block; readonly scope: string }> {
  for (const { name, states } of lifecycles.get(channel)?.registries.values() ?? []) {
    for (const state of states.values()) {
      const { block } = state as Partial<BlockState>;
      if (block) yield { block, scope: name.slice(1, -`/$${block.kind}:${block.name}`.length) };
    }
  }
}
