import { z } from "zod";
import { MusterError } from "../base/errors.ts";
import { msgpack } from "../codec/msgpack.ts";
import { readKey } from "../codec/msgpack_text.ts";
import { WIRE_LIMITS } from "./limits.ts";
import type { Extras } from "./message.ts";
import { isTopic } from "./topic.ts";

const schema: z.ZodType<Extras> = z.object({
  topic: z.custom<string>(isTopic).optional(),
  headers: z.record(z.string(), z.string()).refine(hasFewKeys).optional(),
  replyTo: z.string().max(2 * WIRE_LIMITS.nameLength).optional(),
  ack: z.enum(["received", "handled"]).optional(),
  stack: z.boolean().optional(),
  placedBy: z.string().max(24).optional(),
  outside: z.boolean().optional(),
  layers: z.array(z.tuple([z.string().max(WIRE_LIMITS.nameLength), z.boolean()], z.unknown()))
    .max(WIRE_LIMITS.layers).optional(),
  encoding: z.literal([0, 1, 2]).optional(),
});

/** How extras of nothing but a topic begin, up to the topic's length. Most messages with a topic have such. */
const TOPIC_ALONE = /* @__PURE__ */ msgpack.encode({ topic: 0 }).subarray(0, -1);
const SHORT_STRING = 0xa0;
const LONGEST_SHORT_STRING = 31;
const STRING_8 = 0xd9;

const scratch = /* @__PURE__ */ new Uint8Array(TOPIC_ALONE.length + 2 + WIRE_LIMITS.nameLength);
/** By length, since making a view costs more than filling it. */
const scratchViews: Uint8Array[] = [];

/** Like `encodeExtras` for a valid topic alone, without the copy: the result is valid only until the next call. */
export function packTopic(topic: string): Uint8Array {
  const { length } = topic;
  if (scratchViews.length === 0) scratch.set(TOPIC_ALONE);
  let at = TOPIC_ALONE.length;
  if (length > LONGEST_SHORT_STRING) scratch[at++] = STRING_8;
  scratch[at++] = length > LONGEST_SHORT_STRING ? length : SHORT_STRING + length;
  for (let i = 0; i < length; i++) {
    const code = topic.charCodeAt(i);
    if (code >= 128) return encodeExtras({ topic })!;
    scratch[at++] = code;
  }
  return scratchViews[at] ??= scratch.subarray(0, at);
}

/** Encodes the fields that are set, or gives `undefined` when none is. */
export function encodeExtras(extras: Extras): Uint8Array | undefined {
  let fields: Record<string, unknown> | undefined;
  for (const key in extras) {
    const value = extras[key as keyof Extras];
    if (value !== undefined && key !== "notes") (fields ??= {})[key] = value;
  }
  const bytes = fields && msgpack.encode(fields);
  if ((bytes && bytes.length > WIRE_LIMITS.headerBytes) || (extras.headers && !hasFewKeys(extras.headers))) {
    throw new MusterError(
      "too-large",
      `A message may have ${WIRE_LIMITS.headerCount} headers of ${WIRE_LIMITS.headerBytes} bytes in all: ` +
        `move the rest into its data`,
    );
  }
  return bytes;
}

/** Throws for extras that are malformed or past the limits. */
export function decodeExtras(bytes: Uint8Array): Extras {
  const topic = topicAlone(bytes);
  if (topic !== undefined) return { topic };
  const extras = bytes.length <= WIRE_LIMITS.headerBytes ? schema.safeParse(msgpack.decode(bytes)).data : undefined;
  if (!extras) throw new MusterError("invalid-data", "The message's headers are malformed or too large");
  return extras;
}

/** A short cut past the schema, which costs several times as much as the rest of a message's way. */
function topicAlone(bytes: Uint8Array): string | undefined {
  let at = 0;
  for (; at < TOPIC_ALONE.length; at++) if (bytes[at] !== TOPIC_ALONE[at]) return undefined;
  const head = bytes[at++];
  const length = head === STRING_8 ? bytes[at++] : head - SHORT_STRING;
  if (length !== bytes.length - at || (head !== STRING_8 && length > LONGEST_SHORT_STRING)) return undefined;
  try {
    const topic = readKey(bytes, at, length);
    return isTopic(topic) ? topic : undefined;
  } catch {
    return undefined;
  }
}

function hasFewKeys(record: object): boolean {
  return Object.keys(record).length <= WIRE_LIMITS.headerCount;
}
