/**
 * A plain Uint8Array for bytes that a runtime produced. A Buffer's `slice` does not copy, and a small view on a large
 * allocation would hold all of it for as long as the view is kept.
 */
export function plainBytes(bytes: Uint8Array): Uint8Array {
  const { buffer, byteOffset, length } = bytes;
  return buffer.byteLength > 2 * length ? new Uint8Array(bytes) : new Uint8Array(buffer, byteOffset, length);
}
