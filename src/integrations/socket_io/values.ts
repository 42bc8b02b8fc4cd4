/** Arguments on their way between servers. They take the form that they would take on their way to a client. */
import { asNodeBuffers } from "../../codec/node_buffers.ts";
import { EVENT, type HostEncoder, type HostParser, type HostServer } from "./host.ts";

/** A string alone is the JSON of arguments without binary data. */
export type Frames = string | (string | Uint8Array)[];

export interface ArgumentCodec {
  /** Throws what Socket.IO itself would, as for a value that holds itself. */
  encode(args: readonly unknown[]): Frames;
  decode(frames: Frames): unknown[];
}

/** In JSON with binary data, it begins the number of a frame. A text that begins with it gets a second one. */
const MARK = "\0";

export function codecOf({ encoder, _opts: { parser } }: HostServer): ArgumentCodec {
  return parser ? parserCodec(encoder, parser) : jsonCodec;
}

/** The default parser's rules, without the limits that its decoder sets for clients. */
const jsonCodec: ArgumentCodec = {
  encode(args) {
    if (!hasBinary(args)) return JSON.stringify(args);
    const frames: (string | Uint8Array)[] = [""];
    frames[0] = JSON.stringify(args, function (this: Record<string, unknown>, key, value) {
      // A Buffer's own `toJSON` has already run.
      const binary = isBinary(this[key]) ? this[key] : value;
      if (isBinary(binary)) return MARK + (frames.push(copyOf(binary)) - 1);
      return typeof value === "string" && value.startsWith(MARK) ? MARK + value : value;
    });
    return frames;
  },
  decode(frames) {
    if (typeof frames === "string") return JSON.parse(frames);
    return JSON.parse(String(frames[0]), (_, value) => {
      if (typeof value !== "string" || !value.startsWith(MARK)) return value;
      return value[1] === MARK ? value.slice(1) : asNodeBuffers(frames[Number(value.slice(1))].slice());
    });
  },
};

function parserCodec(encoder: HostEncoder, { Decoder }: HostParser): ArgumentCodec {
  return {
    encode: (args) =>
      encoder.encode({ type: EVENT, nsp: "/", data: ["arguments", args] })
        .map((frame) => isBinary(frame) ? copyOf(frame) : String(frame)),
    decode(frames) {
      let args: unknown;
      const decoder = new Decoder();
      decoder.on("decoded", ({ data }) => args = data[1]);
      for (const frame of [frames].flat()) decoder.add(asNodeBuffers(frame.slice()));
      if (!Array.isArray(args)) throw new TypeError(`A packet cannot be read: give every server the same "parser"`);
      return args;
    },
  };
}

function isBinary(value: unknown): value is ArrayBuffer | ArrayBufferView {
  return value instanceof ArrayBuffer || ArrayBuffer.isView(value);
}

function copyOf(binary: ArrayBuffer | ArrayBufferView): Uint8Array {
  if (binary instanceof ArrayBuffer) return new Uint8Array(binary.slice(0));
  return new Uint8Array(binary.buffer, binary.byteOffset, binary.byteLength).slice();
}

function hasBinary(value: unknown, converted = false): boolean {
  if (typeof value !== "object" || value === null) return false;
  if (Array.isArray(value)) return value.some((item) => hasBinary(item));
  if (isBinary(value)) return true;
  const fields = value as Record<string, unknown>;
  if (!converted && typeof fields.toJSON === "function") return hasBinary(fields.toJSON(), true);
  for (const key in fields) if (Object.hasOwn(fields, key) && hasBinary(fields[key])) return true;
  return false;
}
