/**
 * JSON for people and tools, of anything that a message can hold. A bigint becomes its digits, a Map a list of pairs, a
 * Set a list, and bytes `{ "base64": ... }`.
 */
export function lossyJson(value: unknown): string {
  return JSON.stringify(value, function (key, converted) {
    // A runtime's own kind of bytes has a `toJSON`, which has run by now.
    const item = this[key] instanceof Uint8Array ? this[key] : converted;
    if (typeof item === "bigint" || (typeof item === "number" && !Number.isFinite(item))) return String(item);
    if (item instanceof Map || item instanceof Set) return [...item];
    return item instanceof Uint8Array ? { base64: toBase64(item) } : item;
  }) ?? "null";
}

function toBase64(bytes: Uint8Array): string {
  let binary = "";
  for (let at = 0; at < bytes.length; at += 8192) binary += String.fromCharCode(...bytes.subarray(at, at + 8192));
  return btoa(binary);
}
