/**
 * What a building block offers beyond a user's state: a digest, snapshots in slices, and a way to keep what a losing
 * copy wrote. It is not public.
 *
 * A _position_ counts the updates in a copy. A block notes the position of each write, so that a merge can tell it
 * which writes came after two copies parted. All members that hold one copy see the same positions, and
 * they go back only if it is taken to another cluster. What is written while the copy is `legacy` has position 0, and a block forgets its
 * other positions at the first view or update that it sees in that time.
 */
import type { ValueState } from "../../api/state.ts";
import type { Absorption } from "./ancestry.ts";

/** A block's state. Its `get`, `set` and `merge` are the form that older members exchange, and serve only them. */
export interface BlockState<Value = unknown> extends ValueState<Value> {
  readonly block: Block;
}

/** What the channel knows of a block's copy. */
export interface CopyStatus {
  /** That of the update that is being applied, from 1 up. Updates that travel together share one. */
  readonly position: number;
  /** Whether an older member applies the same updates, so that they must be applied by its rules. */
  readonly legacy: boolean;
  /** Whether a quorum confirms the updates. */
  readonly quorate: boolean;
  /** A message counts as one update. A block adds what it holds beyond that, or takes one off if it changes nothing. */
  extraUpdates: number;
}

/** How a losing copy stands to the winning one. */
export interface Parting {
  /**
   * - `split`: they are the sides of a partition, or the loser has no update of its own. Only its remnant is kept.
   * - `returned`: they have a common past, and one came back by `connect`. The loser's writes are kept too.
   * - `unrelated`: likewise, but they have no update in common.
   */
  readonly kind: "split" | "returned" | "unrelated";
  /** The loser has seen the winner's updates up to this position of the winner's. */
  readonly winnerSince: number;
  /** It has also seen what the winner took in at these later positions, from copies of the loser's own past. */
  readonly seenMerges: readonly number[];
  /** The winner has seen the loser's updates up to this position of the loser's. */
  readonly loserSince: number;
  /** Each key goes to its later write, whichever copy that is in. The sides of a split then count as `returned`. */
  readonly byEntries?: boolean;
  /** The ids of the members that come from the loser's side. */
  readonly members: readonly string[];
}

/** Bytes that were captured at one moment, and are encoded as they are read. Each iteration gives them anew. */
export type Slices = Iterable<Uint8Array>;

/** What a block's next copy is made of. The sources yield the slices as they were captured, and may throw. */
export interface Load {
  /** The winner's snapshot. Absent at a winner, which keeps its copy. */
  readonly snapshot: AsyncIterable<Uint8Array> | undefined;
  /** What the losers contribute, in the order in which to take it in. */
  readonly contributions: readonly { readonly parting: Parting; readonly slices: AsyncIterable<Uint8Array> }[];
  /** The position that contributed writes get. */
  readonly position: number;
  /** This copy's writes after this position are not in the winner's. Absent if it has none. */
  readonly since: number | undefined;
  /** The winner has forgotten where the two parted, so only its contents tell whether it lacks earlier writes too. */
  readonly estimated: boolean;
  /** Those of its earlier writes that an earlier merge has offered the winner. */
  readonly absorbed: Absorption | undefined;
  /** Lets the event loop turn, if this turn has run for long enough. To be awaited between slices of work. */
  pause(): Promise<void> | undefined;
  /**
   * To be called once all is read, just before the copy first changes, with no `await` in between. It throws if the
   * transfer has been given up. Once it has returned, the load must run to its end.
   */
  commit(): void;
}

/** What a merge took from a copy. */
export interface Dropped {
  /** Of a map: the keys whose writes were undone. */
  readonly keys?: readonly string[];
  /** What the copy held: for a map, a `Map` of those of the keys that had a value. */
  readonly value: unknown;
}

/** What the status page shows of a block. Each kind has the figures that suit it. */
export interface BlockSummary {
  /** Of a map. */
  readonly entries?: number;
  readonly bytes?: number;
  /** Of a counter. */
  readonly value?: number;
  /** Of a lock or a leader: the id of the member that holds it, and how many requests wait. */
  readonly holder?: string;
  readonly waiting?: number;
  /** Of a lock manager, beside `waiting`: how many locks are held. */
  readonly held?: number;
}

/** Follows the changes to a block's copy, so that they can be stored without the rest. */
export interface ChangeTracker {
  /**
   * What has changed since the last call, as slices that load as a snapshot when they follow the earlier ones. Nothing
   * at the first call, and whenever only the whole will do.
   */
  changes(): Slices | undefined;
  /** The whole copy, in the same form. */
  whole(): Slices;
  close(): void;
}

export interface Block {
  readonly kind: string;
  readonly name: string;
  /** Called once, when the state is declared. */
  attach(status: CopyStatus): void;
  /** Equal for equal contents, whatever the schema. It takes no time, since it is asked at every cut. */
  digest(): number;
  summary(): BlockSummary;
  /** Whether it holds something that outlives a lost split, as entries with an owner do. */
  readonly hasRemnant: boolean;
  /** Names the clock by which the copy tells time, if it has one. Contributions then begin with a reading of it. */
  readonly clock?: number;
  /** Whether this member asks for merges that keep both sides' writes. One member is enough. */
  readonly byEntries?: boolean;
  /** The copy has become `legacy`, or stays so at this cut. */
  besideOlder?(): void;
  /** The whole copy. A slice should take about 64 KiB, or one entry if that is larger. */
  snapshot(): Slices;
  /** The part of the copy that the winner may keep. */
  contribution(parting: Parting): Slices;
  /** Makes the next copy. Members that are given the same load end with the same. It changes nothing before `commit`. */
  load(load: Load): Promise<Dropped | undefined>;
  /** With a storage, it keeps only the ceiling of its fencing tokens there. */
  readonly storesTokens?: boolean;
  /** A block without one is stored whole each time. */
  trackChanges?(): ChangeTracker;
  /** Makes a snapshot of the slices that were stored, the last of them `elapsedMs` ago by the wall clock. */
  restore?(slices: readonly Uint8Array[], elapsedMs: number): Slices;
  /** The member is about to leave, and can still send. Each promise is a job's end to wait for, and never rejects. */
  resign?(): readonly Promise<void>[];
}
