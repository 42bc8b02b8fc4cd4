/**
 * Messages as they travel, for transports and tools. It reads and writes them with the channel's own code.
 *
 * ```ts
 * import { encodeBatch, MessageDecoder, WireMessage } from "@muster/cluster/wire";
 *
 * const message = new WireMessage({ source: "00000000000000a1", number: 1, type: "ping" });
 * new MessageDecoder().push(encodeBatch([message]), (copy) => console.log(String(copy)));
 * ```
 *
 * @module
 */
export { encodeBatch, encodedSize } from "./batch.ts";
export { WIRE_VERSION } from "./frame.ts";
export { MessageDecoder, type MessageDecoderOptions } from "./message_decoder.ts";
export { WireMessage, type WireMessageInit } from "./wire_message.ts";
