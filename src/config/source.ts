import { MusterError } from "../base/errors.ts";
import { printable } from "../base/logger.ts";
import type { Path } from "./schema.ts";

/** One source of settings: a file, a variable or a flag. */
export interface SettingsSource {
  /** The settings as they were written. */
  readonly value: unknown;
  /** Where a key was written, for messages. */
  placeOf(path: Path): string;
  /** The file whose folder relative paths start from. Without one it is the working directory. */
  readonly file?: string;
}

/** The file system, as far as a configuration needs it. */
export interface Disk {
  /** Throws an error that says why not. */
  read(path: string): Uint8Array;
  /** Where `path` leads from the folder of `file`. */
  resolve(file: string, path: string): string;
}

/** The source of a single setting. */
export function sourceOf(path: Path, value: unknown, place: string): SettingsSource {
  return { value: path.reduceRight((inner, key) => ({ [key]: inner }), value), placeOf: () => place };
}

/** The error for one or more faults, each of which starts with its place. */
export function configError(...faults: string[]): MusterError {
  return new MusterError("invalid-config", faults.map(printable).join("\n"));
}

/** Whether `value` is an object of named values. */
export function isTable(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** What is at `path` in `value`, if anything. */
export function valueAt(value: unknown, path: Path): unknown {
  return path.reduce((inner, key) => isTable(inner) && Object.hasOwn(inner, key) ? inner[key] : undefined, value);
}
