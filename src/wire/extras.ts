import { z } from "zod";
import { MusterError } from "../base/errors.ts";
import { msgpack } from "../codec/msgpack.ts";
import { WIRE_LIMITS } from "./limits.ts";
import type { Extras } from "./message.ts";

const schema: z.ZodType<Extras> = z.object({
  headers: z.record(z.string(), z.string()).refine(hasFewKeys).optional(),
  replyTo: z.string().max(2 * WIRE_LIMITS.nameLength).optional(),
  ack: z.enum(["received", "handled"]).optional(),
  stack: z.boolean().optional(),
  placedBy: z.string().max(24).optional(),
  layers: z.array(z.tuple([z.string().max(WIRE_LIMITS.nameLength), z.boolean()], z.unknown()))
    .max(WIRE_LIMITS.layers).optional(),
  encoding: z.literal([0, 1, 2]).optional(),
});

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
  const extras = bytes.length <= WIRE_LIMITS.headerBytes ? schema.safeParse(msgpack.decode(bytes)).data : undefined;
  if (!extras) throw new MusterError("invalid-data", "The message's headers are malformed or too large");
  return extras;
}

function hasFewKeys(record: object): boolean {
  return Object.keys(record).length <= WIRE_LIMITS.headerCount;
}
