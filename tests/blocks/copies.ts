/** A block's copies without a channel: the tests stand in for it, and say how two copies parted. */
import type { Block, Load, Parting, Slices } from "../../src/features/state/block_state.ts";

export async function* streamed(slices: Slices): AsyncGenerator<Uint8Array> {
  yield* slices;
}

/** Attaches a status that the test may change. */
export function attached(block: Block, position = 0) {
  const status = { position, legacy: false, quorate: false, extraUpdates: 0 };
  block.attach(status);
  return status;
}

export function loadOf(parts: Partial<Load>): Load {
  const none = { snapshot: undefined, contributions: [], position: 1, since: undefined, absorbed: undefined };
  return { ...none, pause: () => undefined, commit() {}, ...parts };
}

export interface Holder {
  readonly block: Block;
  readonly status: { position: number };
}

export async function copyInto<H extends Holder>(joiner: H, provider: Holder): Promise<H> {
  await joiner.block.load(loadOf({ snapshot: streamed(provider.block.snapshot()) }));
  joiner.status.position = provider.status.position;
  return joiner;
}

/** Merges copies that have the updates up to `since` in common, and gives what the loser's load dropped. */
export async function merge(winner: Holder, loser: Holder, kind: Parting["kind"], since = 0, members: string[] = []) {
  const parting = { kind, winnerSince: since, seenMerges: [], loserSince: since, members };
  const [snapshot, slices] = [winner.block.snapshot(), loser.block.contribution(parting)];
  const position = winner.status.position + 1;
  const shared = () => ({ position, contributions: [{ parting, slices: streamed(slices) }] });
  await winner.block.load(loadOf(shared()));
  const dropped = await loser.block.load(loadOf({ ...shared(), snapshot: streamed(snapshot), since }));
  winner.status.position = loser.status.position = position;
  return dropped;
}

export const viewOf = (...ids: string[]) => ({ has: (id) => ids.includes(id), joined: [] });
