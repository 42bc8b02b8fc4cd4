/** The keys and payloads of one block's log. docs/storage-format.md describes them for other readers. */
import { MusterError } from "../base/errors.ts";
import { keyPart, textOfKeyPart } from "./keys.ts";
import { damageError } from "./record.ts";

export const BLOCKS_PREFIX = "blocks/";
export const HEAD_NAME = "head";
export const LARGEST_HEADER_BYTES: number = 1024 * 1024;

const HEAD_NUMBERS = 7;
const ABSENT = 0xffffffff;
const SEGMENT = 1;
const FENCE = 2;

/** Which block a log is of. */
export interface LogName {
  readonly cluster: string;
  readonly kind: string;
  readonly name: string;
}

/** Where a load begins. */
export interface LogBase {
  /** The term in which the snapshot was taken, and in which the segments after it begin. */
  readonly term: number;
  /** Counts the snapshots of that term from 1. It is 0 while the log has none. */
  readonly number: number;
  readonly slices: number;
  readonly bytes: number;
  /** The slot of the first segment that the snapshot lacks. */
  readonly firstSlot: number;
  readonly header: Uint8Array | undefined;
}

/** The one record of a log that is ever replaced. */
export interface LogHead {
  /** Counts the writers from 1. */
  readonly term: number;
  /** Every slot below this one was stored. More may follow. */
  readonly length: number;
  /** The newest header as of `length`. */
  readonly header: Uint8Array | undefined;
  readonly base: LogBase;
}

/** What a slot holds: a segment, or the fence that ends its term. The next term goes on at the fence's number. */
export type LogSlot =
  | { readonly type: "segment"; readonly header: Uint8Array; readonly payload: Uint8Array }
  | { readonly type: "fence" };

export const FIRST_HEAD: LogHead = {
  term: 1,
  length: 0,
  header: undefined,
  base: { term: 1, number: 0, slices: 0, bytes: 0, firstSlot: 0, header: undefined },
};

export function logPrefix({ kind, name }: Omit<LogName, "cluster">): string {
  return `${BLOCKS_PREFIX}${keyPart(kind)}/${keyPart(name)}/`;
}

/** The block that a key belongs to, if any. */
export function blockOfKey(key: string): Omit<LogName, "cluster"> | undefined {
  const parts = key.split("/");
  if (!key.startsWith(BLOCKS_PREFIX) || parts.length !== 4) return undefined;
  return { kind: textOfKeyPart(parts[1]), name: textOfKeyPart(parts[2]) };
}

export function slotName(term: number, slot: number): string {
  return `log-${term}-${slot}`;
}

export function sliceName(term: number, snapshot: number, index: number): string {
  return `snapshot-${term}-${snapshot}-${index}`;
}

export function parseSlotName(name: string): { term: number; slot: number } | undefined {
  const match = /^log-(\d{1,15})-(\d{1,15})$/.exec(name);
  return match ? { term: Number(match[1]), slot: Number(match[2]) } : undefined;
}

export function parseSliceName(name: string): { term: number; snapshot: number } | undefined {
  const match = /^snapshot-(\d{1,15})-(\d{1,15})-\d{1,15}$/.exec(name);
  return match ? { term: Number(match[1]), snapshot: Number(match[2]) } : undefined;
}

export function checkHeader(header: Uint8Array): void {
  if (header.length <= LARGEST_HEADER_BYTES) return;
  throw new MusterError("too-large", `A stored header may have ${LARGEST_HEADER_BYTES} bytes, not ${header.length}`);
}

export function encodeHead({ term, length, header, base }: LogHead): Uint8Array[] {
  const view = new DataView(new ArrayBuffer(8 * HEAD_NUMBERS + 8));
  [term, length, base.term, base.number, base.slices, base.bytes, base.firstSlot]
    .forEach((number, i) => view.setBigUint64(8 * i, BigInt(number)));
  const headers = [header, base.header];
  headers.forEach((bytes, i) => view.setUint32(8 * HEAD_NUMBERS + 4 * i, bytes?.length ?? ABSENT));
  return [new Uint8Array(view.buffer), ...headers.filter((bytes) => bytes !== undefined)];
}

export function decodeHead(key: string, payload: Uint8Array): LogHead {
  const malformed = () => damageError(key, "is not the head of a log");
  let offset = 8 * HEAD_NUMBERS + 8;
  if (payload.length < offset) throw malformed();
  const view = new DataView(payload.buffer, payload.byteOffset, payload.length);
  const numbers = Array.from({ length: HEAD_NUMBERS }, (_, i) => Number(view.getBigUint64(8 * i)));
  const [header, baseHeader] = [0, 1].map((i) => {
    const length = view.getUint32(8 * HEAD_NUMBERS + 4 * i);
    return length === ABSENT ? undefined : payload.subarray(offset, offset += length);
  });
  const [term, length, baseTerm, number, slices, bytes, firstSlot] = numbers;
  const sound = offset === payload.length && numbers.every((value) => value < 1e15) &&
    baseTerm >= 1 && baseTerm <= term && firstSlot <= length &&
    (number > 0 ? baseHeader !== undefined : !baseHeader && slices + firstSlot === 0 && baseTerm === 1) &&
    (header !== undefined) === (number > 0 || length > 0);
  if (!sound) throw malformed();
  return { term, length, header, base: { term: baseTerm, number, slices, bytes, firstSlot, header: baseHeader } };
}

export function encodeSlot(slot: LogSlot): Uint8Array[] {
  if (slot.type === "fence") return [Uint8Array.of(FENCE)];
  const start = Uint8Array.of(SEGMENT, 0, 0, 0, 0);
  new DataView(start.buffer).setUint32(1, slot.header.length);
  return [start, slot.header, slot.payload];
}

export function decodeSlot(key: string, payload: Uint8Array): LogSlot {
  if (payload.length === 1 && payload[0] === FENCE) return { type: "fence" };
  if (payload.length >= 5 && payload[0] === SEGMENT) {
    const end = 5 + new DataView(payload.buffer, payload.byteOffset).getUint32(1);
    if (end <= payload.length) {
      return { type: "segment", header: payload.subarray(5, end), payload: payload.subarray(end) };
    }
  }
  throw damageError(key, "is neither a segment nor a fence");
}
