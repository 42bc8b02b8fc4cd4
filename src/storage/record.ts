/**
 * The envelope of every value that Muster stores. It names its format, its cluster and its own key, so that bytes which
 * are damaged, misplaced or somebody else's are never taken for state. docs/storage-format.md has the layout.
 */
import { MusterError } from "../base/errors.ts";
import { crc32 } from "./crc32.ts";
import { keyPart, textOfKeyPart } from "./keys.ts";

export const STORED_FORMAT = 1;
/** Every storage must take a value that holds a payload of this size. */
export const LARGEST_PAYLOAD_BYTES: number = 128 * 1024 * 1024;

const MAGIC = [0x4d, 0x53, 0x54, 0x52];
const FIELDS_BYTES = 14;
const PREFIX_BYTES = FIELDS_BYTES + 4;
const encoder = new TextEncoder();
const decoder = new TextDecoder("utf-8", { ignoreBOM: true });

/** Whose a record is, and where it belongs. */
export interface RecordPlace {
  readonly cluster: string;
  readonly key: string;
}

/** A whole record. Its payload is a view of the bytes that were parsed. */
export interface ParsedRecord extends RecordPlace {
  readonly payload: Uint8Array;
}

/** The error for stored bytes that are not what was written. */
export function damageError(key: string, fault: string): MusterError {
  return new MusterError(
    "storage-invalid",
    `The stored record "${key}" ${fault}. Restore the storage from a backup; "muster storage check" lists all damage`,
  );
}

/** The record whose payload is `parts`, one after another. Throws `too-large`. */
export function encodeRecord(place: RecordPlace, ...parts: Uint8Array[]): Uint8Array {
  const payloadBytes = parts.reduce((sum, part) => sum + part.length, 0);
  if (payloadBytes > LARGEST_PAYLOAD_BYTES) {
    const limit = `a record holds ${LARGEST_PAYLOAD_BYTES}: split the value`;
    throw new MusterError("too-large", `Cannot store ${payloadBytes} bytes as "${place.key}", since ${limit}`);
  }
  const cluster = encoder.encode(keyPart(place.cluster));
  const key = encoder.encode(place.key);
  const bytes = new Uint8Array(PREFIX_BYTES + cluster.length + key.length + payloadBytes + 4);
  const view = new DataView(bytes.buffer);
  bytes.set(MAGIC);
  view.setUint16(4, STORED_FORMAT);
  view.setUint16(6, cluster.length);
  view.setUint16(8, key.length);
  view.setUint32(10, payloadBytes);
  view.setUint32(FIELDS_BYTES, crc32(bytes, FIELDS_BYTES));
  let offset = PREFIX_BYTES;
  for (const part of [cluster, key, ...parts]) {
    bytes.set(part, offset);
    offset += part.length;
  }
  view.setUint32(offset, crc32(bytes, offset));
  return bytes;
}

/**
 * Reads a record of any cluster and key; `label` names it in errors. Returns `undefined` for a torn write, which is the
 * start of a record with nothing after it, or only zeros. Throws `storage-invalid` for anything else.
 */
export function parseRecord(bytes: Uint8Array, label: string): ParsedRecord | undefined {
  let written = bytes.length;
  while (written > 0 && bytes[written - 1] === 0) written--;
  if (MAGIC.some((byte, i) => i < written && bytes[i] !== byte)) throw damageError(label, "was not written by Muster");
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  if (bytes.length >= 6 && view.getUint16(4) > STORED_FORMAT) {
    throw new MusterError(
      "storage-invalid",
      `The stored record "${label}" has format ${view.getUint16(4)}, and this release reads up to ${STORED_FORMAT}: ` +
        "upgrade Muster, or restore a backup that this release wrote",
    );
  }
  // The lengths have a checksum of their own, or a damaged one would pass for a torn write.
  if (written < PREFIX_BYTES) return undefined;
  if (view.getUint32(FIELDS_BYTES) !== crc32(bytes, FIELDS_BYTES) || view.getUint16(4) === 0) {
    throw damageError(label, "is damaged: the checksum of its lengths is wrong");
  }
  const keyAt = PREFIX_BYTES + view.getUint16(6);
  const payloadAt = keyAt + view.getUint16(8);
  const end = payloadAt + view.getUint32(10);
  if (bytes.length < end + 4) return undefined;
  if (bytes.length > end + 4) throw damageError(label, "is damaged: it has bytes after its end");
  if (view.getUint32(end) !== crc32(bytes, end)) {
    if (written <= end) return undefined;
    throw damageError(label, "is damaged: its checksum is wrong");
  }
  return {
    cluster: textOfKeyPart(decoder.decode(bytes.subarray(PREFIX_BYTES, keyAt))),
    key: decoder.decode(bytes.subarray(keyAt, payloadAt)),
    payload: new Uint8Array(bytes.buffer, bytes.byteOffset + payloadAt, end - payloadAt),
  };
}

/** The payload of the record that belongs at `place`, or `undefined` for a torn write. Throws `storage-invalid`. */
export function decodeRecord(place: RecordPlace, bytes: Uint8Array): Uint8Array | undefined {
  const record = parseRecord(bytes, place.key);
  if (!record) return undefined;
  if (record.key !== place.key) throw damageError(place.key, `is a copy of "${record.key}"`);
  if (record.cluster === place.cluster) return record.payload;
  throw new MusterError(
    "storage-invalid",
    `The stored record "${place.key}" belongs to the cluster "${record.cluster}", not to "${place.cluster}": ` +
      "give each cluster a folder or table of its own",
  );
}
