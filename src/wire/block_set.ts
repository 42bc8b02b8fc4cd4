/**
 * Which blocks a member has made, in a fixed size however many they are: each sets one bit. Two names may share a bit,
 * so a set may seem to hold a block that it lacks, but never to lack one that it holds.
 */
import { isMajority } from "../base/majority.ts";

export const BLOCK_SET_BYTES = 64;

/** The empty set is `undefined`. */
export type BlockSet = Uint8Array;

export function blockSetOf(scopes: readonly string[]): BlockSet | undefined {
  if (scopes.length === 0) return undefined;
  const set = new Uint8Array(BLOCK_SET_BYTES);
  for (const scope of scopes) {
    let hash = 0x811c9dc5;
    for (let at = 0; at < scope.length; at++) hash = Math.imul(hash ^ scope.charCodeAt(at), 0x01000193);
    const bit = (hash >>> 16 ^ hash & 0xffff) % (8 * BLOCK_SET_BYTES);
    set[bit >> 3] |= 1 << (bit & 7);
  }
  return set;
}

export function hasAllBlocks(set: BlockSet | undefined, wanted: BlockSet | undefined): boolean {
  return wanted?.every((bits, at) => (bits & ~(set?.[at] ?? 0)) === 0) ?? true;
}

/** The blocks that are in a majority of these sets. */
export function blocksOfMost(sets: readonly (BlockSet | undefined)[]): BlockSet | undefined {
  const most = new Uint8Array(BLOCK_SET_BYTES);
  for (let at = 0; at < BLOCK_SET_BYTES; at++) {
    const any = sets.reduce((bits, set) => bits | (set?.[at] ?? 0), 0);
    for (let bit = 1; bit <= any; bit <<= 1) {
      if (isMajority(sets, (set) => ((set?.[at] ?? 0) & bit) !== 0)) most[at] |= bit;
    }
  }
  return most.some((bits) => bits !== 0) ? most : undefined;
}
