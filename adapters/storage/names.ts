/**
 * Where a key lives in a folder. Names hold only lowercase letters, digits and `-_+%~`, and start with `_`, so none
 * leads out of the folder, is a device on Windows, or equals another on a disk that ignores case or accents.
 */
import { createHash } from "node:crypto";

const LONGEST_NAME = 160;
const KEPT_CHARACTERS = 90;

/** All keys that are alike up to their last slash share a `group`. */
export interface KeyPlace {
  readonly group: string;
  readonly entry: string;
}

export function placeOf(key: string): KeyPlace {
  const split = key.lastIndexOf("/") + 1;
  return { group: nameOf(key.slice(0, split)), entry: nameOf(key.slice(split)) };
}

/** Whether the names are too short to spell the key, which its file must then hold. */
export function isShortened({ group, entry }: KeyPlace): boolean {
  return group.includes("~") || entry.includes("~");
}

/** The key that a place spells, unless something else has made those names. */
export function keyAt(place: KeyPlace): string | undefined {
  try {
    const key = decodeURIComponent((place.group.slice(1) + place.entry.slice(1)).replaceAll("+", "/"));
    const { group, entry } = placeOf(key);
    return group === place.group && entry === place.entry ? key : undefined;
  } catch {
    return undefined;
  }
}

/** A test for the names that may stand for a text which starts with `prefix`. */
export function mayStartWith(prefix: string): (name: string) => boolean {
  const start = escape(prefix);
  return (name) => name.startsWith(name.includes("~") ? start.slice(0, KEPT_CHARACTERS) : start);
}

function nameOf(text: string): string {
  const name = escape(text);
  if (name.length <= LONGEST_NAME) return name;
  return `${name.slice(0, KEPT_CHARACTERS)}~${createHash("sha256").update(text).digest("hex")}`;
}

function escape(text: string): string {
  return "_" + text.replace(/[^a-z0-9_-]/gu, (character) => {
    if (character === "/") return "+";
    const code = character.charCodeAt(0);
    return code < 128 ? `%${code.toString(16).padStart(2, "0")}` : encodeURIComponent(character).toLowerCase();
  });
}
