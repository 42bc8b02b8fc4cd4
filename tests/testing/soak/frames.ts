import type { Packet } from "../../../src/testing/mod.ts";
import { Reassembly } from "../../../src/transport/pieces.ts";
import { type Bundle, decodeBundle } from "../../../src/wire/bundle.ts";
import type { Control } from "../../../src/wire/control.ts";
import { FRAME_HEADER_BYTES, FrameKind, MAGIC, readUint } from "../../../src/wire/frame.ts";
import { msgpack } from "../../../src/codec/msgpack.ts";

/** A frame, decoded. `type` is a control message's type, `"bundle"`, or `"other"` for a transport's own frames. */
export type Seen = { readonly frame: Uint8Array } & (Control | (Bundle & { type: "bundle" }) | { type: "other" });

/** The frames in a packet. Transports write whole frames, so no packet starts in the middle of one. */
export function framesOf({ bytes }: Packet): Seen[] {
  const seen: Seen[] = [];
  for (let at = 0; at + FRAME_HEADER_BYTES <= bytes.length && readUint(bytes, at, 2) === MAGIC;) {
    const frame = bytes.subarray(at, at += readUint(bytes, at + 4, 4));
    const control = frame[3] === FrameKind.control && msgpack.decode(frame.subarray(FRAME_HEADER_BYTES)) as Control;
    const bundle = frame[3] === FrameKind.bundle && decodeBundle(frame);
    seen.push(control ? { ...control, frame } : bundle ? { ...bundle, type: "bundle" } : { type: "other", frame });
  }
  return seen;
}

/** Makes a `framesOf` that gives a frame which travels in pieces once, at its last piece. */
export function reassembling(): (packet: Packet) => Seen[] {
  const byLink = new Map<string, Reassembly>();
  return (packet) =>
    framesOf(packet).flatMap((seen) => {
      if (seen.frame[3] !== FrameKind.piece) return [seen];
      const link = `${packet.from.host} ${packet.to.host}`;
      if (!byLink.has(link)) byLink.set(link, new Reassembly());
      const bytes = byLink.get(link)!.add(seen.frame, () => {});
      return bytes ? framesOf({ ...packet, bytes }) : [];
    });
}

/** One line about a frame, with ids and ballots cut short. */
export function describeFrame(seen: Seen): string {
  const { type, ...fields } = seen;
  const text = JSON.stringify(fields, (key, value) => {
    if (key === "frame" || key === "to" && typeof value === "string" || key === "note" || key === "notes") return;
    if (value instanceof Uint8Array) return `${value.length}B`;
    if (typeof value === "number") return Math.round(value * 10) / 10;
    return value?.name && value.id ? value.name : value;
  });
  return `${type} ${text.slice(1, -1).replaceAll('"', "")}`;
}

/** Cuts every member id to four digits, and every ballot to its counter and leader. */
export function abbreviate(text: string): string {
  return text.replace(/\b([0-9a-f]{8})?([0-9a-f]{4})[0-9a-f]{12}\b/g, (_, counter, id) => {
    return counter ? `${parseInt(counter, 16)}-${id}` : id;
  });
}
