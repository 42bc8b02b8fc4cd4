import type { ChirpFrame } from "./frame.ts";
import type { Link } from "./link.ts";
import type { ChirpContent, ChirpMessage, ChirpSendOptions } from "./types.ts";

/** What a message needs from its peer. */
export interface MessageOwner {
  reply(message: ChirpMessage, content: ChirpContent, options?: ChirpSendOptions): Promise<void>;
  release(link: Link, frame: ChirpFrame): void;
}

/** A frame as the application sees it. */
export class ReceivedChirpMessage implements ChirpMessage {
  readonly identity: Uint8Array;
  readonly serial: number;
  readonly header: Uint8Array;
  readonly data: Uint8Array;
  readonly address: string;
  readonly port: number;
  readonly from: string;
  readonly remoteIdentity: Uint8Array;
  readonly #origin: MessageOwner;
  readonly #frame: ChirpFrame;
  /** Absent once released. */
  #link?: Link;

  constructor(origin: MessageOwner, link: Link, frame: ChirpFrame) {
    this.identity = frame.identity;
    this.serial = frame.serial;
    this.header = frame.header;
    this.data = frame.data;
    this.address = link.host;
    this.port = link.handshake!.port;
    this.from = link.from;
    this.remoteIdentity = link.handshake!.identity;
    this.#origin = origin;
    this.#frame = frame;
    this.#link = link;
  }

  reply(content: ChirpContent = {}, options?: ChirpSendOptions): Promise<void> {
    return this.#origin.reply(this, content, options);
  }

  release(): void {
    const link = this.#link;
    this.#link = undefined;
    if (link !== undefined) this.#origin.release(link, this.#frame);
  }
}
