/** A block's slices travel as one stream of bytes, each behind its length in 4 bytes. */
import { concatBytes } from "../../base/bytes.ts";
import { readUint, writeUint } from "../../wire/frame.ts";
import { WIRE_LIMITS } from "../../wire/limits.ts";
import type { Slices } from "./block_state.ts";

const LENGTH_BYTES = 4;
const MOST_SLICE_BYTES = WIRE_LIMITS.messageBytes + 1024 * 1024;

export async function* joinSlices(slices: Slices, pause: () => Promise<void> | undefined): AsyncGenerator<Uint8Array> {
  for (const slice of slices) {
    const length = new Uint8Array(LENGTH_BYTES);
    writeUint(length, 0, LENGTH_BYTES, slice.length);
    yield length;
    yield slice;
    await pause();
  }
}

/** Throws for a stream that is not made of whole slices. */
export async function* splitSlices(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
  let pieces: Uint8Array[] = [];
  let neededBytes = LENGTH_BYTES;
  let inSlice = false;
  for await (let chunk of chunks) {
    while (chunk.length >= neededBytes) {
      const whole = concatBytes([...pieces, chunk.subarray(0, neededBytes)]);
      chunk = chunk.subarray(neededBytes);
      pieces = [];
      if (inSlice) yield whole;
      neededBytes = inSlice ? LENGTH_BYTES : readUint(whole, 0, LENGTH_BYTES);
      inSlice = !inSlice;
      if (neededBytes > MOST_SLICE_BYTES) throw new RangeError("a slice of the snapshot is too large");
    }
    if (chunk.length > 0) pieces.push(chunk);
    neededBytes -= chunk.length;
  }
  if (inSlice || pieces.length > 0) throw new RangeError("the snapshot ends within a slice");
}
