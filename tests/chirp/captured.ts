/** Bytes captured from libchirp 1.2.1-beta, and what they mean. */
import { ACK, type ChirpFrame, NOOP, WANTS_ACK } from "../../src/chirp/frame.ts";
import { FrameReader } from "../../src/chirp/frame_reader.ts";

export const hex = (text: string) => Uint8Array.from(text.match(/\w\w/g) ?? [], (pair) => parseInt(pair, 16));
export const bytes = (text: string) => new TextEncoder().encode(text);
export const text = (data: Uint8Array) => new TextDecoder().decode(data);

export const HANDSHAKE = hex("a81d baefad00dbada673a3517304c01fe846");
export const MESSAGE = hex("000102030405060708090a0b0c0d0e0f 0d214420 00000005 0002 01 6864 6563686f21");
export const ITS_ACK = hex("000102030405060708090a0b0c0d0e0f 0d21441f 00000000 0000 02");
export const NO_OP = hex("00000000000000000000000000000000 024e8118 00000000 0000 04");

const identity = Uint8Array.from({ length: 16 }, (_, index) => index);
const none = new Uint8Array();

export const GREETING = { port: 43037, identity: hex("baefad00dbada673a3517304c01fe846") };
export const FRAMES: ChirpFrame[] = [
  { identity, serial: 0x0d214420, flags: WANTS_ACK, header: bytes("hd"), data: bytes("echo!") },
  { identity, serial: 0x0d21441f, flags: ACK, header: none, data: none },
  { identity: new Uint8Array(16), serial: 0x024e8118, flags: NOOP, header: none, data: none },
];

/** Everything in a stream, and the code of the error that ended it, if any. */
export function readStream(
  chunks: readonly Uint8Array[],
  reader = new FrameReader(1000),
  afterChunk = (_: Uint8Array) => {},
) {
  const frames: ChirpFrame[] = [];
  let handshake;
  try {
    for (const chunk of chunks) {
      reader.push(chunk);
      handshake ??= reader.handshake();
      for (let frame; handshake && (frame = reader.frame());) frames.push(frame);
      afterChunk(chunk);
    }
  } catch (error) {
    if ((error as Error).name !== "MusterError") throw error;
    return { handshake, frames, error: (error as { code: string }).code };
  }
  return { handshake, frames };
}
