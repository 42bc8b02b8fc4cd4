/** What a configuration is read from, on all three runtimes. */
import { closeSync, openSync, readSync } from "node:fs";
import { dirname, resolve } from "node:path";
import process from "node:process";
import { MusterError, reasonOf } from "../src/base/errors.ts";
import { codeOf } from "./failures.ts";

const MOST_BYTES = 1024 * 1024;

const REASONS: Record<string, string> = {
  ENOENT: "there is no such file or folder",
  EACCES: "this user has no permission for it",
  EEXIST: "something of that name is in the way",
  ENOTDIR: "part of that path is not a folder",
  EISDIR: "it is a folder",
  ENAMETOOLONG: "that is too long for a path",
};

/** Why a file could not be read or written, without its path. */
export function explainFileError(error: unknown): string {
  return REASONS[codeOf(error) ?? ""] ?? reasonOf(error);
}

/** Reads a file of up to 1 MiB, which may also be a pipe. */
function read(path: string): Uint8Array {
  const bytes = new Uint8Array(MOST_BYTES + 1);
  let file: number | undefined;
  try {
    file = openSync(path, "r");
    for (let length = 0; length <= MOST_BYTES;) {
      const count = readSync(file, bytes, length, bytes.length - length, null);
      if (count === 0) return bytes.subarray(0, length);
      length += count;
    }
  } catch (cause) {
    throw new Error(explainFileError(cause), { cause });
  } finally {
    if (file !== undefined) closeSync(file);
  }
  throw new Error("it is larger than 1 MiB");
}

/** The real file system. */
export const disk: { read(path: string): Uint8Array; resolve(file: string, path: string): string } = {
  read,
  resolve: (file, path) => resolve(dirname(file), path),
};

/** The process's environment variables. */
export function environment(): Record<string, string | undefined> {
  try {
    return { ...process.env };
  } catch (cause) {
    const message = `Cannot read the MUSTER_* variables: on Deno, pass --allow-env`;
    throw new MusterError("invalid-config", message, { cause });
  }
}
