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
import { type Amendments, MOST_SHARES, SHARE_BYTES } from "./tally.ts";
import type { Tombstone } from "./tombstones.ts";

/** A copy, or a part of one. */
export interface Part {
  /** Only in the first slice. */
  readonly marks?: Marks;
  /** Beside `marks`: the map's time, as its provider read it. */
  readonly now?: number;
  readonly entries: readonly BareEntry[];
  readonly tombstones: readonly Tombstone[];
}

/** The most that the columns other than keys, owners, values and amendments take for one item. */
const ITEM_BYTES = 56;

const count = z.int().nonnegative();
/** Eight bytes each, which is what a stamp takes anyway, and they are read in one step. */
const counts = z.instanceof(Float64Array).refine((column) => column.every((it) => Number.isSafeInteger(it) && it >= 0));
const amendments = z.object({
  index: count,
  replaced: count,
  base: z.object({ value: z.number(), rank: count, folded: count }).optional(),
  shares: z.array(
    z.object({
      writer: z.string(),
      from: count,
      to: count,
      sum: z.number(),
      undone: z.number(),
      undoneTo: count.default(0),
      at: count,
    }),
  ).max(MOST_SHARES),
});
const slice = z.object({
  marks: z.object({
    cleared: count,
    clearedAt: count,
    forgotten: count,
    forgottenAt: count,
    clock: count,
    time: count,
    used: count,
  }).optional(),
  now: count.optional(),
  keys: z.array(z.string()),
  positions: z.array(count),
  owners: z.array(z.string().nullable()),
  written: counts,
  used: counts,
  /** Of each entry's value. The items after those are tombstones. */
  sizes: z.array(count),
  values: z.instanceof(Uint8Array),
  /** Of the entries. A deadline of 0 is none. */
  born: z.array(count),
  deadlines: counts,
  /** Of the tombstones. */
  ranks: z.array(count),
  lapsed: z.array(z.boolean()),
  /** Of the items that have any. */
  amendments: z.array(amendments),
});

/** The items of `part` that `wanted` accepts. A map that has never been written takes no slice at all. */
export function slicesOf(
  part: Part & { readonly marks: Marks },
  wanted: (item: BareEntry | Tombstone) => boolean = () => true,
): Slices {
  return {
    *[Symbol.iterator]() {
      let marks = Object.values(part.marks).some((mark) => mark > 0) ? part.marks : undefined;
      let [entries, tombstones, sizeBytes]: [BareEntry[], Tombstone[], number] = [[], [], 0];
      const encode = (): Uint8Array => encodePart({ marks, now: marks && part.now, entries, tombstones });
      const lists: (readonly (BareEntry | Tombstone)[])[] = [part.entries, part.tombstones];
      for (const items of lists) {
        for (const item of items) {
          if (!wanted(item)) continue;
          const isEntry = "buffer" in item;
          const itemBytes = ITEM_BYTES + item.key.length + (item.owner?.length ?? 0) +
            (isEntry ? item.end - item.start : 0) +
            SHARE_BYTES * (item.amendments ? item.amendments.shares.length + 1 : 0);
          if (sizeBytes > 0 && sizeBytes + itemBytes > SLICE_BYTES) {
            yield encode();
            [marks, entries, tombstones, sizeBytes] = [undefined, [], [], 0];
          }
          if (isEntry) entries.push(item);
          else tombstones.push(item);
          sizeBytes += itemBytes;
        }
      }
      if (marks || sizeBytes > 0) yield encode();
    },
  };
}

function encodePart({ marks, now, entries, tombstones }: Part): Uint8Array {
  const items = [...entries, ...tombstones];
  const sizes = entries.map(({ start, end }) => end - start);
  const values = new Uint8Array(sizes.reduce((sum, size) => sum + size, 0));
  let at = 0;
  for (const entry of entries) {
    values.set(bytesOf(entry), at);
    at += entry.end - entry.start;
  }
  const amended: (Amendments & { index: number })[] = [];
  items.forEach(({ amendments }, index) => amendments && amended.push({ index, ...amendments }));
  return msgpack.encode({
    marks,
    now,
    keys: items.map(({ key }) => key),
    positions: items.map(({ position }) => position),
    owners: items.map(({ owner }) => owner ?? null),
    written: new Float64Array(items.map(({ written }) => written)),
    used: new Float64Array(items.map(({ used }) => used)),
    sizes,
    values,
    born: entries.map(({ born }) => born),
    deadlines: new Float64Array(entries.map(({ deadline = 0 }) => deadline)),
    ranks: tombstones.map(({ rank }) => rank),
    lapsed: tombstones.map(({ lapsed }) => lapsed),
    amendments: amended,
  });
}

export function decodePart(map: BlockName, bytes: Uint8Array): Part {
  const columns = readSlice(map, slice, bytes);
  const { marks, now, keys, positions, owners, sizes, values: buffer, born, deadlines, ranks, lapsed } = columns;
  const areOf = (count: number, ...columns: ArrayLike<unknown>[]) => columns.every(({ length }) => length === count);
  if (
    !areOf(keys.length, positions, owners, columns.written, columns.used) || !areOf(sizes.length, born, deadlines) ||
    !areOf(keys.length - sizes.length, ranks, lapsed)
  ) throw malformed(map, "its columns differ in length");
  const amended = new Map(
    columns.amendments.map(({ index, replaced, base, shares }) => [index, { replaced, base, shares }]),
  );
  const entries: BareEntry[] = [];
  const tombstones: Tombstone[] = [];
  let end = 0;
  let owner: string | undefined;
  keys.forEach((key, i) => {
    // Neighbours with one owner share one string.
    if (owner !== owners[i]) owner = owners[i] ?? undefined;
    const [position, written, used, amendments] = [positions[i], columns.written[i], columns.used[i], amended.get(i)];
    const t = i - sizes.length;
    if (t >= 0) tombstones.push({ key, owner, position, written, used, amendments, lapsed: lapsed[t], rank: ranks[t] });
    else {
      const [start, deadline] = [end, deadlines[i] || undefined];
      end += sizes[i];
      entries.push({ key, buffer, start, end, owner, position, born: born[i], written, used, amendments, deadline });
    }
  });
  if (end !== buffer.length) throw malformed(map, "its values do not have the sizes that it gives");
  return { marks, now, entries, tombstones };
}
