/**
 * How a map travels. A slice has a column for each field of its entries or tombstones, and the entries' values in one
 * buffer, so that reading it allocates little. Columns that a later release adds are ignored.
 */
import { z } from "zod";
import type { Slices } from "../../features/state/block_state.ts";
import { msgpack } from "../../codec/msgpack.ts";
import { type BlockName, malformed, readSlice, SLICE_BYTES } from "../common/slices.ts";
import type { Marks } from "./contents.ts";
import { type BareEntry, bytesOf } from "./entry.ts";
import type { Tombstone } from "./tombstones.ts";

/** A copy, or a part of one. */
export interface Part {
  /** Only in the first slice. */
  readonly marks?: Marks;
  readonly entries: readonly BareEntry[];
  readonly tombstones: readonly Tombstone[];
}

/** About what the columns other than keys, owners and values take for one item. */
const ITEM_BYTES = 16;

const count = z.int().nonnegative();
const slice = z.object({
  marks: z.object({ cleared: count, forgotten: count }).optional(),
  keys: z.array(z.string()),
  positions: z.array(count),
  owners: z.array(z.string().nullable()),
  /** Of each entry's value. The items after those are tombstones. */
  sizes: z.array(count),
  values: z.instanceof(Uint8Array),
});

/** The items of `part` that `wanted` accepts. A map that has never been written takes no slice at all. */
export function slicesOf(part: Required<Part>, wanted: (item: BareEntry | Tombstone) => boolean = () => true): Slices {
  return {
    *[Symbol.iterator]() {
      let marks = part.marks.cleared > 0 || part.marks.forgotten > 0 ? part.marks : undefined;
      let [entries, tombstones, sizeBytes]: [BareEntry[], Tombstone[], number] = [[], [], 0];
      const lists: (readonly (BareEntry | Tombstone)[])[] = [part.entries, part.tombstones];
      for (const items of lists) {
        for (const item of items) {
          if (!wanted(item)) continue;
          const isEntry = "buffer" in item;
          const itemBytes = ITEM_BYTES + item.key.length + (item.owner?.length ?? 0) +
            (isEntry ? item.end - item.start : 0);
          if (sizeBytes > 0 && sizeBytes + itemBytes > SLICE_BYTES) {
            yield encodePart({ marks, entries, tombstones });
            [marks, entries, tombstones, sizeBytes] = [undefined, [], [], 0];
          }
          if (isEntry) entries.push(item);
          else tombstones.push(item);
          sizeBytes += itemBytes;
        }
      }
      if (marks || sizeBytes > 0) yield encodePart({ marks, entries, tombstones });
    },
  };
}

function encodePart({ marks, entries, tombstones }: Part): Uint8Array {
  const items = [...entries, ...tombstones];
  const sizes = entries.map(({ start, end }) => end - start);
  const values = new Uint8Array(sizes.reduce((sum, size) => sum + size, 0));
  let at = 0;
  for (const entry of entries) {
    values.set(bytesOf(entry), at);
    at += entry.end - entry.start;
  }
  return msgpack.encode({
    marks,
    keys: items.map(({ key }) => key),
    positions: items.map(({ position }) => position),
    owners: items.map(({ owner }) => owner ?? null),
    sizes,
    values,
  });
}

export function decodePart(map: BlockName, bytes: Uint8Array): Part {
  const { marks, keys, positions, owners, sizes, values: buffer } = readSlice(map, slice, bytes);
  if (positions.length !== keys.length || owners.length !== keys.length || sizes.length > keys.length) {
    throw malformed(map, "its columns differ in length");
  }
  const entries: BareEntry[] = [];
  const tombstones: Tombstone[] = [];
  let end = 0;
  let owner: string | undefined;
  keys.forEach((key, i) => {
    // Neighbours with one owner share one string.
    if (owner !== owners[i]) owner = owners[i] ?? undefined;
    if (i >= sizes.length) tombstones.push({ key, position: positions[i], owner });
    else entries.push({ key, buffer, start: end, end: end += sizes[i], owner, position: positions[i] });
  });
  if (end !== buffer.length) throw malformed(map, "its values do not have the sizes that it gives");
  return { marks, entries, tombstones };
}
