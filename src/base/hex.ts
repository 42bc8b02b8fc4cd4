const HEX = Array.from({ length: 256 }, (_, byte) => byte.toString(16).padStart(2, "0"));

/** Reads `length` bytes as lowercase hexadecimal digits. */
export function readHex(bytes: Uint8Array, offset = 0, length: number = bytes.length): string {
  let text = "";
  for (let i = offset; i < offset + length; i++) text += HEX[bytes[i]];
  return text;
}

const recentIds = Array.from({ length: 1024 }, () => "");

/** Like `readHex`, for ids and ballots, which end in random bytes and come again with every frame. */
export function readId(bytes: Uint8Array, offset: number, length: number): string {
  const slot = (bytes[offset + length - 2] << 8 ^ bytes[offset + length - 1] ^ bytes[offset + 3] << 2 ^ length) & 1023;
  const recent = recentIds[slot];
  let same = recent.length === 2 * length;
  for (let i = 0; same && i < length; i++) same = byteAt(recent, 2 * i) === bytes[offset + i];
  return same ? recent : recentIds[slot] = readHex(bytes, offset, length);
}

/** Writes lowercase hexadecimal digits as bytes. */
export function writeHex(bytes: Uint8Array, offset: number, text: string): void {
  for (let i = 0; i < text.length; i += 2) bytes[offset++] = byteAt(text, i);
}

function byteAt(hex: string, index: number): number {
  return nibble(hex.charCodeAt(index)) << 4 | nibble(hex.charCodeAt(index + 1));
}

function nibble(digit: number): number {
  return digit <= 57 ? digit - 48 : digit - 87;
}
