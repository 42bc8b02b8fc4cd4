/** Carries out one assignment: fetches what it names, changes the copy together with its ancestry, and notes the losses. */
import type { Discard } from "../../api/events.ts";
import type { ValueState } from "../../api/state.ts";
import type { Clock } from "../../base/adapter.ts";
import { MusterError } from "../../base/errors.ts";
import type { Semaphore } from "../../base/semaphore.ts";
import type { Peer } from "../../messaging/roster.ts";
import { absorptionOf, type Ancestry, compare, covers, type Segment } from "./ancestry.ts";
import type { Block } from "./block_state.ts";
import { Download, type Providers, type Remote, type TransferFailure } from "./download.ts";
import { type Assignment, isPartingEstimated, partingOf } from "./plan.ts";
import { splitSlices } from "./slices.ts";
import { formatOf } from "./snapshot.ts";
import { StateLoader, type StateSource } from "./state_loader.ts";
import { storedEpoch } from "./stored_copy.ts";
import type { TimeSlice } from "./time_slice.ts";
import type { UpdateLog } from "./update_log.ts";

/** What all transfers of one member share. */
export interface TransferTools {
  readonly providers: Providers;
  readonly clock: Clock;
  /** How long one chunk may take. */
  readonly timeoutMs: number;
  readonly timeSlice: TimeSlice;
  /** Limits how many blocks are read at once. */
  readonly blockReads: Semaphore;
}

/** What a transfer is to do. */
export interface TransferOrder {
  readonly scope: string;
  /** Under which its providers have made their offers. */
  readonly epoch: string;
  readonly assignment: Assignment;
  /** That of the winning copy, where it is known. */
  readonly winner: Ancestry | undefined;
  /** That of the copy once it has been replaced. */
  result(own: Ancestry): Ancestry;
  peerOf(id: string): Peer;
}

/** The copy that a transfer changes. */
export interface TransferTarget {
  readonly states: ReadonlyMap<string, ValueState<unknown>>;
  /** Present if it is to be loaded in slices. */
  readonly block: Block | undefined;
  readonly log: UpdateLog;
}

export class Transfer {
  /** What it has dropped of this member's updates. */
  readonly discards: Omit<Discard, "scope">[] = [];
  readonly #tools: TransferTools;
  readonly #order: TransferOrder;
  readonly #sources: readonly Omit<StateSource, "state">[];
  readonly #contributions: readonly Remote[];
  readonly #download: Download;
  #loader: StateLoader | undefined;
  /** Notes which of a user's states have been replaced, if the transfer ends before their last `set` has. */
  #cutShort: (() => void) | undefined;

  constructor(tools: TransferTools, order: TransferOrder) {
    const { scope, epoch, assignment: { sources, contributions } } = order;
    const remote = (name: string, id: string, stored = false): Remote => {
      return { key: { epoch: stored ? storedEpoch(epoch) : epoch, scope, name }, provider: order.peerOf(id) };
    };
    this.#tools = tools;
    this.#order = order;
    this.#sources = sources.map(({ name, providers, stored }) => {
      return { name, remotes: providers.map((id, index) => remote(name, id, index === stored)) };
    });
    this.#contributions = contributions.map(({ name, provider }) => remote(name, provider));
    const remotes = [...this.#sources.flatMap(({ remotes }) => remotes), ...this.#contributions];
    this.#download = new Download(tools.providers, remotes);
  }

  /** Resolves to nothing when all is set. Never rejects. */
  async run(target: TransferTarget): Promise<TransferFailure | undefined> {
    const { block } = target;
    const load = block
      ? () => this.#tools.blockReads.run(() => this.#loadBlock(block, target.log))
      : () => this.#loadStates(target);
    const failure = await this.#download.run(load);
    this.cancel();
    return failure;
  }

  cancel(): void {
    this.#cutShort?.();
    this.#download.cancel();
    this.#loader?.stop();
  }

  async #loadStates({ states, log }: TransferTarget): Promise<void> {
    const { assignment, result } = this.#order;
    const sources = this.#sources.flatMap((source) => {
      const state = states.get(source.name);
      return state ? [{ ...source, state }] : [];
    });
    const after = assignment.replace ? result(log.ancestry) : undefined;
    this.#loader = new StateLoader(this.#download, this.#tools.clock, this.#tools.timeoutMs);
    const begun: { readonly remotes: readonly Remote[]; readonly discard: Omit<Discard, "scope"> | undefined }[] = [];
    const keep = (replaced: typeof begun): void => {
      this.#cutShort = undefined;
      this.discards.push(...replaced.flatMap(({ discard }) => discard ?? []));
      if (after && replaced.length === sources.length) log.ancestry = after;
    };
    this.#cutShort = () => {
      // A `set` that has not failed, and has all its bytes, runs to its end whatever becomes of the connection.
      const goesOn = !this.#download.over && begun.at(-1)?.remotes.every((remote) => this.#download.hasRead(remote));
      keep(goesOn ? begun : begun.slice(0, -1));
    };
    const loaded = this.#loader.load(sources, ({ name, state, remotes }, streamed) => {
      const { ancestries = [], forgone = 0 } = assignment.sources.find((source) => source.name === name)!;
      const updates = Math.min(forgone + (assignment.lost ? missingFrom(log.ancestry, ancestries) : 0), log.position);
      const drops = updates > 0;
      const value = drops && !streamed ? copyOf(name, state) : undefined;
      begun.push({ remotes, discard: drops ? { state: name, block: undefined, updates, keys: [], value } : undefined });
    });
    await log.track(loaded);
    if (!this.#download.over) keep(begun);
  }

  async #loadBlock(block: Block, log: UpdateLog): Promise<void> {
    const { assignment: { contributions, lost }, winner, result } = this.#order;
    const after = result(log.ancestry);
    const parting = lost && winner ? partingOf(log.ancestry, winner) : undefined;
    const snapshot = this.#sources[0]?.remotes[0];
    let committed = false;
    /** The snapshot that was read last, and so is at fault if the block cannot make sense of it. */
    let reading: Remote | undefined;
    const slicesOf = (remote: Remote): AsyncIterable<Uint8Array> =>
      splitSlices(this.#chunksOf(remote, () => reading = remote));
    const loaded = block.load({
      snapshot: snapshot && slicesOf(snapshot),
      contributions: contributions.map(({ parting }, index) => ({
        parting,
        slices: slicesOf(this.#contributions[index]),
      })),
      position: after.position,
      since: parting && parting.missing > 0 ? parting.loserSince : undefined,
      estimated: lost && winner !== undefined && isPartingEstimated(log.ancestry, winner),
      absorbed: lost && winner ? absorptionOf(log.ancestry, winner) : undefined,
      pause: this.#tools.timeSlice.pause,
      commit: () => {
        if (this.#download.over) throw new MusterError("state-failed", "the transfer has ended");
        committed = true;
        log.ancestry = after;
      },
    });
    try {
      const dropped = await log.track(loaded);
      if (!dropped || !(parting || contributions.some(({ parting }) => parting.byEntries))) return;
      const { keys = [], value } = dropped;
      const updates = parting?.missing || keys.length || 1;
      this.discards.push({ state: block.name, block: block.kind, updates, keys, value });
    } catch (cause) {
      throw reading && !committed ? this.#download.blame(reading, cause) : cause;
    }
  }

  /** Asks for each chunk while the one before is being used. */
  async *#chunksOf(remote: Remote, using: () => void): AsyncGenerator<Uint8Array> {
    for (let next = this.#download.read(remote);;) {
      const { bytes, done } = await next;
      if (!done) (next = this.#download.read(remote)).catch(() => {});
      using();
      yield bytes;
      if (done) return;
    }
  }
}

/** How many of a copy's updates are not in the state that is made of `others`. */
function missingFrom(own: Ancestry, others: readonly Ancestry[]): number {
  // What a stale copy took last is not lost either if the other took it too.
  const segments = own.segments.map((segment, index, { length }): Segment =>
    index === length - 1 && segment.kind === "stray" ? { ...segment, kind: "own" } : segment
  );
  const holdsAll = (other: Ancestry): boolean =>
    compare(own, other).missing === 0 || covers(other, { ...own, segments });
  if (others.length === 0 || others.some(holdsAll)) return 0;
  return Math.min(...others.map((other) => compare(own, other).missing));
}

/** What a state holds now, apart from whatever `set` does to it. */
function copyOf(name: string, state: ValueState<unknown>): unknown {
  try {
    const [format, value] = [formatOf(name, state), state.get()];
    return format.decode({ encoding: format.encodingOf(value), payload: format.encode(value).slice() });
  } catch {
    // The loss is worth telling even without its value.
    return undefined;
  }
}
