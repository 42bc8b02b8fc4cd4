/** The packets that wait for one link. Since acks are end to end, it may drop any of them. */
import { cutPacket, type LinkPacket, MOST_PACKETS, overheadOf } from "./batch.ts";

/** By then the packet's origin has sent its contents again, or no longer cares. */
const LONGEST_WAIT_MS = 10_000;
const SMALLEST_PIECE_BYTES = 256;
/** Packets up to this size go first, so that pings and acks do not wait behind a large message. */
export const EXPRESS_BYTES = 2048;
const MOST_WAITING = 16 * MOST_PACKETS;

export class PacketQueue {
  bytes = 0;
  #waiting: { packet: LinkPacket; since: number }[] = [];

  get empty(): boolean {
    return this.#waiting.length === 0;
  }

  get hasExpress(): boolean {
    return !this.empty && this.#waiting[0].packet.total <= EXPRESS_BYTES;
  }

  /** False if the packet was dropped because the queue already holds `limitBytes`. */
  push(packet: LinkPacket, now: number, limitBytes: number): boolean {
    this.#expire(now);
    if (this.bytes >= limitBytes || this.#waiting.length >= MOST_WAITING) return false;
    const place = packet.total > EXPRESS_BYTES ? -1 : this.#waiting.findIndex((it) => it.packet.total > EXPRESS_BYTES);
    this.#waiting.splice(place < 0 ? this.#waiting.length : place, 0, { packet, since: now });
    this.bytes += sizeOf(packet);
    return true;
  }

  /** Takes a batch of about `limitBytes`, cutting a packet where it must. `putBack` undoes that. */
  take(limitBytes: number): { packets: LinkPacket[]; bytes: number; putBack(): void } {
    const waiting = this.#waiting;
    let count = 0;
    let bytes = 0;
    while (count < Math.min(waiting.length, MOST_PACKETS)) {
      const { packet, since } = waiting[count];
      const roomBytes = Math.max(limitBytes - bytes - overheadOf(packet), count === 0 ? SMALLEST_PIECE_BYTES : -1);
      if (packet.body.length > roomBytes) {
        if (count > 0) break;
        waiting.splice(0, 1, ...cutPacket(packet, roomBytes).map((packet) => ({ packet, since })));
        this.bytes += overheadOf(packet);
      }
      bytes += sizeOf(waiting[count++].packet);
    }
    const taken = waiting.splice(0, count);
    this.bytes -= bytes;
    const putBack = (): void => {
      this.#waiting = [...taken, ...this.#waiting];
      this.bytes += bytes;
    };
    return { packets: taken.map(({ packet }) => packet), bytes, putBack };
  }

  /** The rest of a large packet stays for as long as its link takes to carry it. */
  #expire(now: number): void {
    const waiting = this.#waiting;
    const stale = ({ packet, since }: typeof waiting[0]) => now - since > LONGEST_WAIT_MS && packet.offset === 0;
    if (waiting.length === 0 || !stale(waiting[0])) return;
    this.#waiting = waiting.filter((item) => !stale(item));
    this.bytes = this.#waiting.reduce((sum, { packet }) => sum + sizeOf(packet), 0);
  }
}

function sizeOf(packet: LinkPacket): number {
  return overheadOf(packet) + packet.body.length;
}
