/**
 * A map in storage is the slices in which it travels: a snapshot, and after it the entries and tombstones of the keys
 * that have changed. A later slice overrides an earlier one, so all together load as one snapshot.
 */
import type { ChangeTracker, Slices } from "../../features/state/block_state.ts";
import { MusterError, reasonOf } from "../../base/errors.ts";
import type { BlockName } from "../common/slices.ts";
import type { ChangeObserver, Marks } from "./contents.ts";
import { decodePart, type Part, slicesOf } from "./format.ts";
import { LAST_STAMP, type MapClock, PER_MS } from "./map_clock.ts";
import { remainsOf } from "./tombstones.ts";

/** Beyond this many more changed keys than the map has, a snapshot costs less. */
const SPARE_KEYS = 10_000;

type MarkedPart = Part & { readonly marks: Marks };

/** What is needed of a map's replica. */
export interface TrackedMap {
  readonly storedCount: number;
  observer: ChangeObserver | undefined;
  /** With no keys, the whole copy. */
  partOf(keys?: Iterable<string>): MarkedPart;
}

export class MapChanges implements ChangeTracker, ChangeObserver {
  readonly #map: TrackedMap;
  /** Absent while only a snapshot will do. */
  #keys: Set<string> | undefined;

  constructor(map: TrackedMap) {
    this.#map = map;
    map.observer = this;
  }

  changed(key: string): void {
    if (this.#keys && this.#keys.add(key).size > this.#map.storedCount + SPARE_KEYS) this.#keys = undefined;
  }

  replaced(): void {
    this.#keys = undefined;
  }

  changes(): Slices | undefined {
    const keys = this.#keys;
    this.#keys = new Set();
    return keys && storedSlices(this.#map.partOf(keys));
  }

  whole(): Slices {
    return storedSlices(this.#map.partOf());
  }

  close(): void {
    this.#map.observer = undefined;
  }
}

/** An owned entry goes with its owner, whom the group that loads it may never have seen. */
function storedSlices(part: MarkedPart): Slices {
  return {
    [Symbol.iterator]() {
      const owned = part.entries.filter(({ owner }) => owner !== undefined);
      const entries = owned.length > 0 ? part.entries.filter(({ owner }) => owner === undefined) : part.entries;
      const tombstones = part.tombstones.concat(owned.map((entry) => remainsOf(entry, "owner-left")));
      return slicesOf({ ...part, entries, tombstones })[Symbol.iterator]();
    },
  };
}

/** The stored slices, and one more that moves the map's clock on by the time for which they have lain. */
export function restoreMap(
  map: BlockName & { readonly clock: number; readonly time: MapClock },
  slices: readonly Uint8Array[],
  elapsedMs: number,
): Slices {
  for (let index = slices.length - 1; index >= 0; index--) {
    const { marks, now = 0 } = readStored(map, slices[index]);
    if (!marks) continue;
    if (marks.clock === 0) break;
    const saved = Math.max(now, marks.time);
    // A member that has followed this clock knows the time better than two wall clocks do.
    const reading = map.clock === marks.clock ? map.time.now() : saved + Math.round(elapsedMs * PER_MS);
    const time = Math.min(Math.max(saved, reading), LAST_STAMP);
    return [...slices, ...slicesOf({ marks: { ...marks, time }, now: time, entries: [], tombstones: [] })];
  }
  return slices;
}

function readStored(map: BlockName, slice: Uint8Array): Part {
  try {
    return decodePart(map, slice);
  } catch (cause) {
    const message = `The stored copy of the map "${map.name}" cannot be read, and is left as it is: ${reasonOf(cause)}`;
    throw new MusterError("storage-invalid", message, { cause });
  }
}
