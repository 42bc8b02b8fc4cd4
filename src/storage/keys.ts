export const LONGEST_KEY_BYTES = 2000;

const UNSTORABLE = /[\0\p{Surrogate}]/u;
const encoder = new TextEncoder();

/** Throws unless every storage can hold keys that start like this. */
export function checkPrefix(prefix: string): void {
  if (typeof prefix !== "string") throw new TypeError(`A key of a storage must be a string, not ${typeof prefix}`);
  if (UNSTORABLE.test(prefix)) throw new TypeError("A key of a storage must be well-formed Unicode without NUL");
  if (prefix.length * 3 > LONGEST_KEY_BYTES && encoder.encode(prefix).length > LONGEST_KEY_BYTES) {
    throw new RangeError(`A key of a storage may have ${LONGEST_KEY_BYTES} bytes: choose a shorter name`);
  }
}

/** Throws unless every storage can hold this key. */
export function checkKey(key: string): void {
  checkPrefix(key);
  if (key === "") throw new TypeError("A key of a storage must not be empty");
}

/** Any text as one part of a key, between slashes. Different texts give different parts. */
export function keyPart(text: string): string {
  return text.replace(/[%/\p{Control}\p{Surrogate}]/gu, (unit) => {
    const hex = unit.charCodeAt(0).toString(16).padStart(2, "0");
    return hex.length > 2 ? `%u${hex}` : `%${hex}`;
  });
}

/** The inverse of {@link keyPart}. */
export function textOfKeyPart(part: string): string {
  return part.replace(/%(?:u([0-9a-f]{4})|([0-9a-f]{2}))/g, (_, long, short) => {
    return String.fromCharCode(parseInt(long ?? short, 16));
  });
}
