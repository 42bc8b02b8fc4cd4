/** Puts together one site's packets that links have cut up. Pieces may come in any order, twice, or cut differently. */
import { concatBytes } from "../base/bytes.ts";
import type { LinkPacket } from "./link/batch.ts";

/** By then the rest of a packet is lost, and its contents have been sent again. */
const LONGEST_SILENCE_MS = 30_000;
/** What a piece takes in memory beyond its body. */
const PIECE_BYTES = 256;

interface PartialPacket {
  readonly total: number;
  readonly pieces: LinkPacket[];
  /** Repeats included. */
  bytes: number;
  heardAt: number;
}

export class PacketReassembly {
  readonly #limitBytes: number;
  /** The one that was last added to comes last. */
  readonly #partials = new Map<string, PartialPacket>();
  #bytes = 0;

  constructor(limitBytes: number) {
    this.#limitBytes = limitBytes;
  }

  /** The whole body, if this piece completes it. */
  add(piece: LinkPacket, now: number): Uint8Array | undefined {
    const { id, total, body } = piece;
    this.#expire(now);
    if (body.length === total) return body;
    const known = this.#remove(id);
    const partial = known?.total === total ? known : { total, pieces: [], bytes: 0, heardAt: now };
    partial.pieces.push(piece);
    partial.bytes += body.length;
    partial.heardAt = now;
    const whole = partial.bytes >= total ? join(partial) : undefined;
    if (whole) return whole;
    this.#partials.set(id, partial);
    this.#bytes += weightOf(partial);
    return undefined;
  }

  #expire(now: number): void {
    for (const [id, { heardAt }] of this.#partials) {
      if (this.#bytes <= this.#limitBytes && now - heardAt < LONGEST_SILENCE_MS) return;
      this.#remove(id);
    }
  }

  #remove(id: string): PartialPacket | undefined {
    const partial = this.#partials.get(id);
    this.#partials.delete(id);
    if (partial) this.#bytes -= weightOf(partial);
    return partial;
  }
}

function weightOf({ bytes, pieces }: PartialPacket): number {
  return bytes + PIECE_BYTES * pieces.length;
}

function join({ pieces, total }: PartialPacket): Uint8Array | undefined {
  const parts: Uint8Array[] = [];
  let end = 0;
  for (const { offset, body } of pieces.sort((a, b) => a.offset - b.offset)) {
    if (offset > end) return undefined;
    parts.push(body.subarray(end - offset));
    end = Math.max(end, offset + body.length);
  }
  return end === total ? concatBytes(parts) : undefined;
}
