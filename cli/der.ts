/** As much of ASN.1's distinguished encoding as a certificate needs: each element is a tag, a length and a content. */
import { Buffer } from "node:buffer";

/** The tags of the universal types in use. */
export const Tag = {
  boolean: 0x01,
  integer: 0x02,
  bitString: 0x03,
  octetString: 0x04,
  objectId: 0x06,
  utf8String: 0x0c,
  utcTime: 0x17,
  generalizedTime: 0x18,
  sequence: 0x30,
  set: 0x31,
} as const;

/** An element that was read. */
export interface Element {
  readonly tag: number;
  readonly content: Uint8Array;
  /** The tag, the length and the content. */
  readonly encoded: Uint8Array;
}

/** Encodes an element whose content is `parts`, one after another. */
export function element(tag: number, ...parts: Uint8Array[]): Uint8Array<ArrayBuffer> {
  const content = Buffer.concat(parts);
  const digits = digitsOf(content.length, 256);
  const length = content.length < 0x80 ? digits : [0x80 | digits.length, ...digits];
  return Uint8Array.of(tag, ...length, ...content);
}

export function sequence(...elements: Uint8Array[]): Uint8Array<ArrayBuffer> {
  return element(Tag.sequence, ...elements);
}

/** The integer of an unsigned big-endian number. It takes the fewest bytes that leave its sign bit clear. */
export function integer(bytes: Uint8Array): Uint8Array {
  while (bytes.length > 1 && bytes[0] === 0) bytes = bytes.subarray(1);
  return element(Tag.integer, new Uint8Array(bytes[0] >> 7), bytes);
}

/** An object identifier, from its dotted form. */
export function objectId(dotted: string): Uint8Array {
  const [first, second, ...rest] = dotted.split(".").map(Number);
  const arcs = [40 * first + second, ...rest].flatMap((arc) =>
    digitsOf(arc, 128).map((digit, index, { length }) => index < length - 1 ? 0x80 | digit : digit)
  );
  return element(Tag.objectId, Uint8Array.from(arcs));
}

/** A time, to the second. Certificates write the year with two digits until 2049, and with four after that. */
export function time(date: Date): Uint8Array {
  const digits = date.toISOString().replace(/[-:T]|\.\d+/g, "");
  return date.getUTCFullYear() < 2050
    ? element(Tag.utcTime, Buffer.from(digits.slice(2)))
    : element(Tag.generalizedTime, Buffer.from(digits));
}

/** The elements that `bytes` holds side by side. Throws unless they fill it exactly. */
export function readElements(bytes: Uint8Array): Element[] {
  const elements: Element[] = [];
  for (let start = 0; start < bytes.length;) {
    const [tag, first] = bytes.subarray(start);
    const contentAt = start + 2 + (first < 0x80 ? 0 : first & 0x7f);
    const length = first < 0x80 ? first : bytes.subarray(start + 2, contentAt).reduce((sum, d) => 256 * sum + d, 0);
    const end = contentAt + length;
    if (end > bytes.length) throw new Error("it is cut short");
    elements.push({ tag, content: bytes.subarray(contentAt, end), encoded: bytes.subarray(start, end) });
    start = end;
  }
  return elements;
}

function digitsOf(value: number, base: number): number[] {
  return value < base ? [value] : [...digitsOf(Math.floor(value / base), base), value % base];
}
