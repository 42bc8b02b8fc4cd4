import type * as Blocks from "../../../src/blocks/mod.ts";
import type { Scope } from "../../../src/channel/scope.ts";
import type { Node, World } from "../../testing/soak/world.ts";
import type { Groups } from "./groups.ts";

/** What the faults need to know of the copies of one block or state. */
export interface Copies {
  /** Whether a write that resolved would be beyond every promise, were this process to end. */
  dependsOn(node: Node): boolean;
  /** Whether this process's copy has yet to come to its latest view. */
  lagsAt(node: Node): boolean;
  /** Notes what has changed in the copies. */
  refresh(): void;
}

/** What the workloads of one run share. */
export interface Context {
  readonly world: World;
  readonly groups: Groups;
  /** The copies of each block or state that is in use. */
  readonly copies: Copies[];
  /** Whether states are padded, so that a transfer takes several round trips. */
  readonly padded: boolean;
  /** The blocks of the release that a process runs. */
  blocksOf(node: Node): typeof Blocks;
  /** Whether that release is an older one. */
  isOlder(node: Node): boolean;
}

/** Makes a block, and gives it with the scope that it opened, whose views are those that its copy has come to. */
export function withScope<Block>(node: Node, make: (parent: Blocks.Parent) => Block): [Block, Scope] {
  let opened: Scope | undefined;
  const block = make({ scope: (name, options) => (opened = node.channel.scope(name, options) as Scope) as never });
  return [block, opened!];
}
