/**
 * Acknowledged messages to an address, with no group and no connection to manage, in libchirp's wire protocol.
 *
 * ```ts
 * import { Chirp } from "@muster/cluster/chirp";
 *
 * const echo = await Chirp.listen({ bind: "127.0.0.1:0", receive: (m) => m.reply({ data: m.data }) });
 * const client = await Chirp.listen({ bind: "127.0.0.1:0" });
 * const reply = await client.request(echo.address, { data: "hello" });
 * console.log(new TextDecoder().decode(reply.data));
 * await Promise.all([client.close(), echo.close()]);
 * ```
 *
 * @module
 */
import { runtimeAdapter } from "../adapters/detect.ts";
import { ChirpNode } from "../src/chirp/node.ts";
import type { ChirpOptions } from "../src/chirp/types.ts";

export { compareSerials } from "../src/chirp/frame.ts";
export type {
  ChirpContent,
  ChirpMessage,
  ChirpOptions,
  ChirpPem,
  ChirpRequestOptions,
  ChirpSendOptions,
  ChirpStats,
} from "../src/chirp/types.ts";
export { MusterError } from "../src/base/errors.ts";

/** A node that sends to and receives from other chirp nodes, Muster's or libchirp's. */
export class Chirp extends ChirpNode {
  /** Starts a node, and resolves once it listens. */
  static listen(options: ChirpOptions = {}): Promise<Chirp> {
    return new Chirp().open(options, runtimeAdapter);
  }
}
