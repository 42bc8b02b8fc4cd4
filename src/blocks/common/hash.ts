/**
 * The 32-bit hashes of which digests are made. A digest is the sum of its parts' hashes, so that a write changes it
 * without a look at the other parts. They catch accidents, not forgeries, and every release must compute the same.
 */

function mix(hash: number, word: number): number {
  const product = Math.imul(hash ^ word, 0x9e3779b1);
  const spread = Math.imul(product ^ product >>> 15, 0x85ebca6b);
  return spread ^ spread >>> 13;
}

export function hashText(text: string, seed: number = 1): number {
  let hash = mix(seed, text.length);
  for (let at = 0; at < text.length; at++) hash = mix(hash, text.charCodeAt(at));
  return hash;
}

export function hashBytes(bytes: Uint8Array, start: number, end: number, seed: number): number {
  let hash = mix(seed, end - start);
  let at = start;
  for (; at + 4 <= end; at += 4) {
    hash = mix(hash, bytes[at] | bytes[at + 1] << 8 | bytes[at + 2] << 16 | bytes[at + 3] << 24);
  }
  for (; at < end; at++) hash = mix(hash, bytes[at]);
  return hash;
}
