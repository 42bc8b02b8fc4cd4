/**
 * What a member multicasts to be found: an `announcement` frame. With a secret its body is sealed.
 *
 *     0  1 if the sender asks the others to announce themselves now, else 0   1  address
 */
import { ADDRESS_FIELD_BYTES, readAddressField, writeAddressField } from "../wire/address_field.ts";
import {
  allocateFrame,
  FRAME_HEADER_BYTES,
  FrameKind,
  MAGIC,
  type Origin,
  readFrame,
  readUint,
  WIRE_VERSION,
} from "../wire/frame.ts";
import { isWholeFrame } from "../wire/frame_decoder.ts";
import type { Envelope } from "./discovery.ts";

/** One member's word on where it is. */
export interface Announcement {
  readonly address: string;
  readonly asks: boolean;
}

/** Writes an announcement as one datagram. */
export function encodeAnnouncement({ address, asks }: Announcement, origin: Origin, envelope?: Envelope): Uint8Array {
  const frame = allocateFrame(FrameKind.announcement, origin, 1 + ADDRESS_FIELD_BYTES);
  frame[FRAME_HEADER_BYTES] = asks ? 1 : 0;
  writeAddressField(frame, FRAME_HEADER_BYTES + 1, address);
  return envelope ? envelope.seal(frame.subarray(FRAME_HEADER_BYTES)) : frame;
}

/** Reads the announcement of another member of the same cluster. Groups are shared, so anything else is no fault. */
export function decodeAnnouncement(
  datagram: Uint8Array,
  origin: Origin,
  envelope?: Envelope,
): Announcement | "not-ours" | "unreadable" | "incompatible-version" {
  if (datagram.length < FRAME_HEADER_BYTES || readUint(datagram, 0, 2) !== MAGIC) return "not-ours";
  const { kind, clusterTag, sender, body } = readFrame(datagram);
  if (kind !== FrameKind.announcement || clusterTag !== origin.clusterTag || sender === origin.sender) {
    return "not-ours";
  }
  if (datagram[2] !== WIRE_VERSION) return "incompatible-version";
  if (!isWholeFrame(datagram)) return "not-ours";
  const plain = envelope ? envelope.open(datagram) : body;
  const address = plain && readAddressField(plain, 1);
  return plain && address ? { address, asks: plain[0] === 1 } : "unreadable";
}
