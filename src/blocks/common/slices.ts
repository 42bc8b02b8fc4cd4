/** A slice of a block's snapshot or contribution is one MessagePack value, which can be read without the others. */
import type { z } from "zod";
import type { Block, CopyStatus } from "../../features/state/block_state.ts";
import { MusterError, reasonOf } from "../../base/errors.ts";
import { msgpack } from "../../codec/msgpack.ts";

export const SLICE_BYTES: number = 64 * 1024;

/** The status of a block that no channel has been told of. */
export const UNATTACHED: CopyStatus = { position: 0, legacy: true, quorate: false, extraUpdates: 0 };

export type BlockName = Pick<Block, "kind" | "name">;

/** Decodes and checks a slice that a peer has sent. */
export function readSlice<T>(block: BlockName, schema: z.ZodType<T>, bytes: Uint8Array): T {
  let value: unknown;
  try {
    value = msgpack.decode(bytes);
  } catch (cause) {
    throw malformed(block, reasonOf(cause));
  }
  const result = schema.safeParse(value);
  if (result.success) return result.data;
  throw malformed(block, result.error.issues[0].message);
}

/** Reads a source that must consist of exactly one slice. */
export async function readOnlySlice<T>(
  block: BlockName,
  schema: z.ZodType<T>,
  slices: AsyncIterable<Uint8Array>,
): Promise<T> {
  let value: T | undefined;
  for await (const bytes of slices) {
    if (value !== undefined) throw malformed(block, "it has more than one slice");
    value = readSlice(block, schema, bytes);
  }
  if (value === undefined) throw malformed(block, "it has no slice");
  return value;
}

export function malformed({ kind, name }: BlockName, reason: string): MusterError {
  return new MusterError("invalid-data", `Another member's copy of the ${kind} "${name}" is malformed: ${reason}`);
}
