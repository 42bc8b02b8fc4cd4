import { concatBytes } from "../base/bytes.ts";
import { MusterError, reasonOf } from "../base/errors.ts";
import { type Bundle, BundleFlag, decodeBundle, Mode } from "./bundle.ts";
import { clusterTagOf, FrameKind, readFrame } from "./frame.ts";
import { FrameDecoder, type FrameFault } from "./frame_decoder.ts";
import { WIRE_LIMITS } from "./limits.ts";
import { ParcelReader } from "./parcel.ts";
import { messageOf, nameIn, type WireMessage, type WireMessageInit } from "./wire_message.ts";

/** Options of {@link MessageDecoder}. */
export interface MessageDecoderOptions {
  /** Skips the frames of other clusters. By default all are read. */
  readonly cluster?: string;
  /** The most to hold of messages that span several frames. Default 65 MiB, which fits a channel's largest. */
  readonly limitBytes?: number;
}

interface Unfinished {
  readonly slices: Uint8Array[];
  nextNumber: number;
  heldBytes: number;
}

/** What a slice takes in memory beyond its content, so that the limit in bytes limits the count too. */
const SLICE_COST = 128;
const FAULTS: Record<FrameFault, string> = {
  "malformed": "The bytes are not Muster frames: start at the beginning of a stream, without TLS",
  "incompatible-version": "The frames are of another wire version: use the release that wrote them",
  "oversized": "A frame claims to be longer than any may be",
};

/**
 * Reads messages out of a byte stream: what `encodeBatch` wrote, or one direction of an unprotected connection between
 * members. It skips frames that hold no messages, and does not order or deduplicate, as a channel would.
 */
export class MessageDecoder {
  readonly #frames = new FrameDecoder();
  readonly #clusterTag: string | undefined;
  readonly #limitBytes: number;
  /** By stream. */
  readonly #unfinished = new Map<string, Unfinished>();
  #sliceBytes = 0;
  #error: MusterError | undefined;

  /** Makes a decoder for one stream. */
  constructor({ cluster, limitBytes = 65 * 1024 * 1024 }: MessageDecoderOptions = {}) {
    if (!(limitBytes > 0 && limitBytes <= 2 * WIRE_LIMITS.messageBytes)) {
      throw new RangeError(`"limitBytes" is from 1 to ${2 * WIRE_LIMITS.messageBytes}, not ${String(limitBytes)}`);
    }
    this.#clusterTag = cluster === undefined ? undefined : clusterTagOf(cluster);
    this.#limitBytes = limitBytes;
  }

  /** The memory that unfinished frames and messages take. It is zero when the stream could end here. */
  get heldBytes(): number {
    return this.#frames.heldBytes + this.#sliceBytes;
  }

  /**
   * Gives `emit` each message that `chunk` completes, and keeps what is left over. Payloads are views on the chunks,
   * so do not change those. After the messages before a fault it throws `protocol` or `too-large`, as it does from then on.
   */
  push(chunk: Uint8Array, emit: (message: WireMessage) => void): void {
    if (!(chunk instanceof Uint8Array)) throw new TypeError("A chunk must be a Uint8Array");
    if (typeof emit !== "function") throw new TypeError("push needs a function to give the messages to");
    if (this.#error) throw this.#error;
    const messages: WireMessage[] = [];
    try {
      const fault = this.#frames.push(chunk, (frame) => this.#read(frame, messages));
      if (fault) throw new MusterError("protocol", FAULTS[fault]);
    } catch (cause) {
      this.#error ??= cause instanceof MusterError && cause.code === "protocol"
        ? cause
        : new MusterError("protocol", `A message is malformed: ${reasonOf(cause)}`, { cause });
    }
    for (const message of messages) emit(message);
    if (this.#error) throw this.#error;
  }

  #read(frame: Uint8Array, messages: WireMessage[]): void {
    const { kind, clusterTag, sender } = readFrame(frame);
    if (kind !== FrameKind.bundle || clusterTag !== (this.#clusterTag ?? clusterTag)) return;
    const bundle = decodeBundle(frame);
    if (!bundle) throw new MusterError("protocol", "A bundle's header is malformed");
    const parcel = this.#assemble(sender, bundle);
    if (!parcel) return;
    const reader = new ParcelReader(parcel);
    const delivery = nameIn(Mode, bundle.mode) as WireMessageInit["delivery"];
    const route = { source: sender, destination: bundle.to?.id, scope: reader.scope, delivery };
    while (reader.next()) {
      const message = messageOf(reader, route);
      if (message) messages.push(message);
    }
  }

  /** A parcel whose start was missed, or that has a gap, is passed over. */
  #assemble(sender: string, { flags, mode, number, to, content }: Bundle): Uint8Array | undefined {
    if (mode === Mode.order) {
      // The sequencer numbers its records in its multicast stream, also between the slices of a parcel.
      const interrupted = this.#unfinished.get(sender);
      if (interrupted?.nextNumber === number) interrupted.nextNumber++;
      return undefined;
    }
    if ((flags & (BundleFlag.continued | BundleFlag.more)) === 0) return content;
    const stream = `${sender}${to?.id ?? ""}`;
    let parcel = this.#unfinished.get(stream);
    if (!(flags & BundleFlag.continued)) {
      this.#sliceBytes -= parcel?.heldBytes ?? 0;
      this.#unfinished.set(stream, parcel = { slices: [], nextNumber: number, heldBytes: 0 });
    }
    if (parcel?.nextNumber !== number) return undefined;
    const cost = content.length + SLICE_COST;
    if (this.#sliceBytes + cost > this.#limitBytes) {
      const message = `Unfinished messages take over ${this.#limitBytes} bytes: raise "limitBytes"`;
      throw this.#error = new MusterError("too-large", message);
    }
    parcel.slices.push(new Uint8Array(content));
    parcel.nextNumber++;
    parcel.heldBytes += cost;
    this.#sliceBytes += cost;
    if (flags & BundleFlag.more) return undefined;
    this.#unfinished.delete(stream);
    this.#sliceBytes -= parcel.heldBytes;
    return concatBytes(parcel.slices);
  }
}
