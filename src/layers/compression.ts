import { type DeflateOptions, deflateSync, Inflate } from "fflate";
import { z } from "zod";
import { concatBytes } from "../base/bytes.ts";
import type { Layer } from "../api/layer.ts";
import { parseOptions } from "../base/checks.ts";
import { WIRE_LIMITS } from "../wire/limits.ts";

/** Options of {@link compression}. */
export interface CompressionOptions {
  /** Smaller payloads travel as they are. Default 1,024. */
  readonly thresholdBytes?: number;
  /** The most that a received payload may expand to. Larger payloads are sent as they are. Default 16 MiB. */
  readonly maxExpandedBytes?: number;
  /** From 1, the fastest, to 9, the smallest. Default 3. */
  readonly level?: number;
}

const schema = z.strictObject({
  thresholdBytes: z.int().min(1).default(1024),
  maxExpandedBytes: z.int().min(1).max(WIRE_LIMITS.messageBytes).default(16 * 1024 * 1024),
  level: z.int().min(1).max(9).default(3),
});

/** DEFLATE expands at most 1,032-fold, so a payload that lies about its size overshoots by 4 MiB before it is caught. */
const STEP_BYTES = 4096;

/** Compresses each large payload with DEFLATE, unless that makes it no smaller. Its header is the original size. */
export function compression(options?: CompressionOptions): Layer {
  const settings = parseOptions<Required<CompressionOptions>>(schema, options, "compression");
  const level = settings.level as DeflateOptions["level"];
  return {
    name: "compression",
    settings: { ...settings },
    start({ messageBytes, count }) {
      const limitBytes = Math.min(settings.maxExpandedBytes, messageBytes);
      return {
        down(message) {
          const { length } = message.payload;
          if (length < settings.thresholdBytes || length > limitBytes) return;
          const packed = deflateSync(message.payload, { level });
          if (packed.length >= length) return count("incompressible");
          message.payload = packed;
          message.header = length;
          count("compressed");
          count("savedBytes", length - packed.length);
        },
        up(message) {
          if (!message.changed) return;
          const sizeBytes = message.header;
          if (typeof sizeBytes !== "number" || !Number.isInteger(sizeBytes)) throw new Error("the size is missing");
          if (sizeBytes > limitBytes) {
            throw new Error(
              `the payload would expand to ${sizeBytes} bytes, over the limit of ${limitBytes}: ` +
                `give every member the same "maxExpandedBytes" and "limits.messageBytes"`,
            );
          }
          message.payload = expand(message.payload, sizeBytes);
          count("expanded");
        },
      };
    },
  };
}

/** Allocates as the content arrives, never for the claimed size. */
function expand(packed: Uint8Array, sizeBytes: number): Uint8Array {
  const parts: Uint8Array[] = [];
  let expandedBytes = 0;
  const inflate = new Inflate((part) => {
    parts.push(part);
    expandedBytes += part.length;
  });
  for (let at = 0; at < packed.length && expandedBytes <= sizeBytes; at += STEP_BYTES) {
    inflate.push(packed.subarray(at, at + STEP_BYTES), at + STEP_BYTES >= packed.length);
  }
  if (expandedBytes !== sizeBytes) {
    throw new Error(`the payload does not expand to the ${sizeBytes} bytes that it claims`);
  }
  return concatBytes(parts);
}
