import { MusterError } from "../base/errors.ts";
import type { NodeContext } from "./context.ts";
import { type Body, EMPTY, IDENTITY_BYTES, MAX_HEADER_BYTES } from "./frame.ts";
import type { ChirpContent } from "./types.ts";

const encoder = new TextEncoder();

/** Checks what a user wants to send. A reply gives the `identity` that it must keep. */
export function readContent(context: NodeContext, content: ChirpContent, identity?: Uint8Array): Body {
  if (
    typeof content !== "object" || content === null || ArrayBuffer.isView(content) || content instanceof ArrayBuffer
  ) {
    throw new TypeError("A chirp message is an object such as { data, header }");
  }
  for (const key in content) {
    if (key === "data" || key === "header" || key === "identity") continue;
    // A received message may be passed on as it is.
    if ("remoteIdentity" in content) break;
    throw new TypeError(`A chirp message has no "${key}": use data, header and identity`);
  }
  const header = bytesOf(content.header, "header");
  const data = bytesOf(content.data, "data");
  if (header.length > MAX_HEADER_BYTES) {
    throw new MusterError("too-large", `A header holds ${MAX_HEADER_BYTES} bytes, not ${header.length}: use "data"`);
  }
  const { maxMessageBytes } = context.settings;
  if (header.length + data.length > maxMessageBytes) {
    const remedy = `split it, or raise "maxMessageBytes" from ${maxMessageBytes} at both ends`;
    throw new MusterError("too-large", `The message has ${header.length + data.length} bytes: ${remedy}`);
  }
  return { identity: identity ?? identityOf(content.identity) ?? context.identities.next(), header, data };
}

function bytesOf(value: unknown, name: string): Uint8Array {
  if (value instanceof Uint8Array) return value;
  if (value === undefined) return EMPTY;
  if (typeof value === "string") return encoder.encode(value);
  throw new TypeError(`A chirp message's "${name}" is a Uint8Array or a string`);
}

function identityOf(value: unknown): Uint8Array | undefined {
  if (value === undefined) return undefined;
  // A copy, because a request can settle while its ack is still awaited.
  if (value instanceof Uint8Array && value.length === IDENTITY_BYTES) return new Uint8Array(value);
  throw new TypeError(`A chirp message's "identity" is a Uint8Array of ${IDENTITY_BYTES} bytes`);
}
