/** Messages as frames, for those who move them without a channel. */
import { concatBytes } from "../base/bytes.ts";
import { makeBallot } from "./ballot.ts";
import { BUNDLE_OVERHEAD_BYTES, BundleFlag, encodeBundle, Mode } from "./bundle.ts";
import { clusterTagOf, MAX_FRAME_BYTES } from "./frame.ts";
import { Lane, type MessageRecord } from "./message.ts";
import { ParcelWriter } from "./parcel.ts";
import { recordOf, WireMessage } from "./wire_message.ts";

/** The epoch of no view, so that a channel never takes these bundles for part of a stream. */
const NO_EPOCH = makeBallot(0, "0".repeat(16));
const SLICE_BYTES = MAX_FRAME_BYTES - BUNDLE_OVERHEAD_BYTES;
/** What a parcel of several messages may take. A larger message has a parcel to itself. */
const PARCEL_BYTES = 1024 * 1024;
const NOTHING = new Uint8Array();
const LANES = {
  event: Lane.messages,
  request: Lane.requests,
  cancel: Lane.requests,
  response: Lane.replies,
  error: Lane.replies,
} as const;

/** Neighbours in a batch that can share a parcel. */
interface ParcelGroup {
  readonly first: WireMessage;
  readonly records: MessageRecord[];
  mostBytes: number;
}

/** Encodes messages as frames of `cluster`. Neighbours with the same route, scope and delivery share their headers. */
export function encodeBatch(messages: Iterable<WireMessage>, cluster = ""): Uint8Array {
  const clusterTag = clusterTagOf(cluster);
  const frames: Uint8Array[] = [];
  for (const { first, records } of runsOf(messages)) {
    const parcel = write(first, records).finish();
    for (let at = 0; at < parcel.length; at += SLICE_BYTES) {
      const flags = (at > 0 ? BundleFlag.continued : 0) | (at + SLICE_BYTES < parcel.length ? BundleFlag.more : 0);
      frames.push(frameOf(first, clusterTag, frames.length + 1, flags, parcel.subarray(at, at + SLICE_BYTES)));
    }
  }
  // Also a lone frame, which shares its buffer with others.
  return concatBytes(frames);
}

/** Exactly how many bytes {@link encodeBatch} gives for these messages. It copies no payload. */
export function encodedSize(messages: Iterable<WireMessage>): number {
  let totalBytes = 0;
  for (const { first, records } of runsOf(messages)) {
    let parcelBytes = write(first, records.map((record) => ({ ...record, payload: NOTHING }))).length;
    for (const { payload } of records) {
      parcelBytes += payload.length;
      for (let rest = payload.length; rest >= 128; rest = Math.floor(rest / 128)) parcelBytes++;
    }
    const overheadBytes = frameOf(first, first.source, 0, 0, NOTHING).length;
    totalBytes += parcelBytes + Math.ceil(parcelBytes / SLICE_BYTES) * overheadBytes;
  }
  return totalBytes;
}

function runsOf(messages: Iterable<WireMessage>): ParcelGroup[] {
  const runs: ParcelGroup[] = [];
  for (const message of messages) {
    if (!(message instanceof WireMessage)) throw new TypeError("A batch holds messages made by new WireMessage(...)");
    const record = recordOf(message);
    const mostBytes = ParcelWriter.sizeOf(record);
    const run = runs.at(-1);
    if (run && shareParcel(run.first, message) && run.mostBytes + mostBytes <= PARCEL_BYTES) {
      run.records.push(record);
      run.mostBytes += mostBytes;
    } else runs.push({ first: message, records: [record], mostBytes });
  }
  return runs;
}

function shareParcel(a: WireMessage, b: WireMessage): boolean {
  return a.source === b.source && a.destination === b.destination && a.scope === b.scope &&
    a.delivery === b.delivery && LANES[a.kind] === LANES[b.kind];
}

function write({ scope, kind }: WireMessage, records: readonly MessageRecord[]): ParcelWriter {
  const writer = new ParcelWriter();
  writer.begin(scope, LANES[kind]);
  for (const record of records) writer.append(record);
  return writer;
}

function frameOf(first: WireMessage, clusterTag: string, number: number, flags: number, content: Uint8Array) {
  const to = first.destination === undefined ? undefined : { session: NO_EPOCH, id: first.destination };
  const header = { flags, mode: Mode[first.delivery], epoch: NO_EPOCH, number, stable: 0, to };
  return encodeBundle({ clusterTag, sender: first.source }, header, content).frame;
}
