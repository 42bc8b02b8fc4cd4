import { existsSync, rmSync, writeFileSync } from "node:fs";
import { explainFileError } from "../adapters/config_sources.ts";
import { CommandError } from "./exit.ts";

/** A file to make. */
export interface NewFile {
  readonly path: string;
  readonly text: string;
  /** Whether other users may read it. */
  readonly isPublic?: boolean;
}

/** Makes all of these files or none. It never replaces one, and never writes through a link. */
export function createFiles(files: readonly NewFile[]): void {
  const taken = files.filter(({ path }) => existsSync(path)).map(({ path }) => path);
  if (taken.length > 0) {
    throw new CommandError("failed", `Nothing was written, so as not to replace ${taken.join(", ")}: use another name`);
  }
  for (const [index, { path, text, isPublic }] of files.entries()) {
    try {
      writeFileSync(path, text, { flag: "wx", mode: isPublic ? 0o644 : 0o600 });
    } catch (error) {
      for (const made of files.slice(0, index)) rmSync(made.path);
      throw new CommandError("failed", `Cannot write ${path}: ${explainFileError(error)}`);
    }
  }
}
