let tables: Int32Array | undefined;

/** Row `n` holds each byte's remainder after `n` more zero bytes, so that eight bytes take one step. */
function makeTables(): Int32Array {
  const rows = new Int32Array(8 * 256);
  for (let byte = 0; byte < 256; byte++) {
    let remainder = byte;
    for (let bit = 0; bit < 8; bit++) remainder = remainder & 1 ? 0xedb88320 ^ remainder >>> 1 : remainder >>> 1;
    rows[byte] = remainder;
  }
  for (let i = 256; i < rows.length; i++) rows[i] = rows[i - 256] >>> 8 ^ rows[rows[i - 256] & 255];
  return rows;
}

/** The CRC-32 of zlib and PNG, over the first `length` bytes. */
export function crc32(bytes: Uint8Array, length: number = bytes.length): number {
  const rows = tables ??= makeTables();
  let crc = -1;
  let i = 0;
  for (; i + 8 <= length; i += 8) {
    crc ^= bytes[i] | bytes[i + 1] << 8 | bytes[i + 2] << 16 | bytes[i + 3] << 24;
    crc = rows[1792 + (crc & 255)] ^ rows[1536 + (crc >>> 8 & 255)] ^ rows[1280 + (crc >>> 16 & 255)] ^
      rows[1024 + (crc >>> 24)] ^ rows[768 + bytes[i + 4]] ^ rows[512 + bytes[i + 5]] ^ rows[256 + bytes[i + 6]] ^
      rows[bytes[i + 7]];
  }
  for (; i < length; i++) crc = rows[(crc ^ bytes[i]) & 255] ^ crc >>> 8;
  return ~crc >>> 0;
}
