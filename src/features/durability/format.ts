/** What a scope puts into its log: a header on each snapshot and segment, and slices. docs/storage-format.md has both. */
import { z } from "zod";
import { concatBytes } from "../../base/bytes.ts";
import { MusterError, reasonOf } from "../../base/errors.ts";
import { msgpack } from "../../codec/msgpack.ts";
import type { StoredLog } from "../../storage/log.ts";
import { readUint, writeUint } from "../../wire/frame.ts";
import type { Ancestry } from "../state/ancestry.ts";
import type { Slices } from "../state/block_state.ts";
import { packAncestry, unpackAncestry } from "../state/report.ts";

/** Describes the stored copy as of one snapshot or segment. */
export interface Header {
  readonly ancestry: Ancestry;
  readonly names: readonly string[];
  /** When the copy was captured, by the writer's wall clock. */
  readonly time: number;
  /** Whether its slices are the whole copy, and so supersede all before them. */
  readonly whole: boolean;
}

/** A log as it has been read. */
export interface LoadedCopy {
  readonly header: Header;
  readonly slices: readonly Uint8Array[];
}

const VERSION = 1;
const LENGTH_BYTES = 4;
const PAYLOAD_BYTES = 1024 * 1024;

const version = z.object({ version: z.int() });
const fields = z.object({ ancestry: z.unknown(), names: z.array(z.string()), time: z.number(), whole: z.boolean() });

export function encodeHeader(header: Header): Uint8Array {
  return msgpack.encode({ version: VERSION, ...header, ancestry: packAncestry(header.ancestry) });
}

/** `subject` names the block in errors. Throws `storage-invalid`. */
export function decodeHeader(subject: string, bytes: Uint8Array): Header {
  try {
    const value = msgpack.decode(bytes);
    if (version.parse(value).version > VERSION) throw new RangeError("a later release wrote it, so upgrade Muster");
    const header = fields.parse(value);
    return { ...header, ancestry: unpackAncestry(header.ancestry) };
  } catch (cause) {
    throw unreadable(subject, cause instanceof z.ZodError ? "its header is malformed" : reasonOf(cause));
  }
}

/** Joins whole slices, each behind its length, into payloads of about a megabyte. There is at least one. */
export async function* payloadsOf(slices: Slices, pause: () => Promise<void> | undefined): AsyncGenerator<Uint8Array> {
  let [parts, sizeBytes]: [Uint8Array[], number] = [[], 0];
  for (const slice of slices) {
    if (sizeBytes >= PAYLOAD_BYTES) {
      yield concatBytes(parts);
      [parts, sizeBytes] = [[], 0];
    }
    const length = new Uint8Array(LENGTH_BYTES);
    writeUint(length, 0, LENGTH_BYTES, slice.length);
    parts.push(length, slice);
    sizeBytes += LENGTH_BYTES + slice.length;
    const turn = pause();
    if (turn) await turn;
  }
  yield concatBytes(parts);
}

/** Reads all of a log. Nothing if it is empty. */
export async function loadCopy(subject: string, log: StoredLog): Promise<LoadedCopy | undefined> {
  let header: Header | undefined;
  let slices: Uint8Array[] = [];
  for await (const piece of log.load()) {
    if (piece.type !== "slice") {
      const isFirst = header === undefined;
      header = decodeHeader(subject, piece.header);
      if (header.whole) slices = [];
      else if (isFirst) throw unreadable(subject, "it has changes without the copy that they were made to");
    }
    if (piece.type === "snapshot") continue;
    const { payload } = piece;
    for (let at = 0; at < payload.length;) {
      const start = at + LENGTH_BYTES;
      at = start > payload.length ? start : start + readUint(payload, at, LENGTH_BYTES);
      if (at > payload.length) throw unreadable(subject, "a record ends within a slice");
      slices.push(payload.subarray(start, at));
    }
  }
  return header && { header, slices };
}

export function unreadable(subject: string, reason: string): MusterError {
  return new MusterError(
    "storage-invalid",
    `The stored copy of ${subject} cannot be read, and is left as it is: ${reason}`,
  );
}
