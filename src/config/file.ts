/** Reads files as editors and shells save them. */
import { reasonOf } from "../base/errors.ts";
import { parseJson } from "./json.ts";
import { configError, type Disk, type SettingsSource } from "./source.ts";

/** Decodes UTF-8 or UTF-16, with or without a byte-order mark, and ends lines with LF. Throws for anything else. */
export function decodeText(bytes: Uint8Array): string {
  const [first, second] = bytes;
  const encoding = (first === 0xff && second === 0xfe) || (first !== 0 && second === 0)
    ? "utf-16le"
    : (first === 0xfe && second === 0xff) || first === 0
    ? "utf-16be"
    : "utf-8";
  const text = new TextDecoder(encoding).decode(bytes).replace(/^\ufeff+/, "").replace(/\r+\n?/g, endLines);
  const line = text.split("\n").findIndex((line) => line.includes("\ufffd") || line.includes("\0"));
  if (line < 0) return text;
  throw new Error(`line ${line + 1} is neither UTF-8 nor UTF-16, so save the file as UTF-8`);
}

function endLines(ending: string): string {
  return ending.endsWith("\n") ? "\n" : "\n".repeat(ending.length);
}

/** The source of a configuration file. */
export function fileSource(file: string, disk: Disk): SettingsSource {
  let text: string;
  try {
    text = decodeText(disk.read(file));
  } catch (error) {
    throw configError(`Cannot read the configuration file ${file}: ${reasonOf(error)}`);
  }
  return { ...parseJson(text, file), file };
}
