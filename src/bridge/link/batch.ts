/** The body of every request and response on a link: packets, whose contents only their two ends read. */
import { z } from "zod";
import { reasonOf } from "../../base/errors.ts";
import { HttpError } from "../../http/http_error.ts";
import { WIRE_LIMITS } from "../../wire/limits.ts";
import { msgpack } from "../../codec/msgpack.ts";

export const BATCH_TYPE = "application/vnd.muster.batch";
export const MOST_PACKETS = 1024;
export const MOST_HOPS = 16;
const VERSION = 1;

/** Bytes on their way from one site to another. A packet may be lost, repeated, overtaken, or cut up by any hop. */
export interface LinkPacket {
  readonly from: string;
  readonly to: string;
  /** The hops that have passed it on. */
  readonly path: readonly string[];
  /** It is a hop's report that `from` cannot be reached, and its body is the reason as text. */
  readonly fault?: boolean;
  /** What the pieces of one packet have in common. */
  readonly id: string;
  /** Where `body` lies in the whole, and the size of the whole. */
  readonly offset: number;
  readonly total: number;
  readonly body: Uint8Array;
}

/** What one end of a link hands to the other. */
export interface Batch {
  readonly sender: string;
  readonly receiver: string;
  readonly packets: readonly LinkPacket[];
  /** In a poll: about how many bytes the answer may hold. */
  readonly limit?: number;
}

const site = z.string().min(1).max(WIRE_LIMITS.nameLength);
const size = z.int().min(0).max(2 * WIRE_LIMITS.messageBytes);
const packet = z.object({
  from: site,
  to: site,
  path: z.array(site).max(MOST_HOPS),
  fault: z.boolean().optional(),
  id: z.string().max(64),
  offset: size,
  total: size,
  body: z.instanceof(Uint8Array),
}).refine(({ offset, body, total }) => offset + body.length <= total, "the piece lies outside its packet");
const schema = z.object({
  version: z.literal(VERSION),
  sender: site,
  receiver: site,
  packets: z.array(packet).max(MOST_PACKETS),
  limit: size.min(1024).optional(),
});

export function encodeBatch(batch: Batch): Uint8Array {
  return msgpack.encode({ version: VERSION, ...batch });
}

/** Throws a 400 that names the fault. */
export function decodeBatch(bytes: Uint8Array): Batch {
  let value: unknown;
  try {
    value = msgpack.decode(bytes);
  } catch (error) {
    throw new HttpError(400, `The body is not a batch in MessagePack: ${reasonOf(error)}`);
  }
  const result = schema.safeParse(value);
  if (result.success) return result.data;
  const [{ path, message }] = result.error.issues;
  throw new HttpError(400, `The batch is malformed at "${path.join(".")}": ${message}`);
}

/** About what a packet takes in a batch, beyond its body. */
export function overheadOf({ from, to, path, id }: LinkPacket): number {
  return 64 + id.length + path.reduce((sum, hop) => sum + hop.length + 2, from.length + to.length);
}

/** Cuts a packet in two, after `bytes` of its body. */
export function cutPacket(packet: LinkPacket, bytes: number): [LinkPacket, LinkPacket] {
  const { body, offset } = packet;
  return [
    { ...packet, body: body.subarray(0, bytes) },
    { ...packet, body: body.subarray(bytes), offset: offset + bytes },
  ];
}
