/**
 * One file to which all processes of a test append. It outlives a member that is killed, and the place of a line in it
 * is a clock that they share.
 */
import { appendFileSync, readFileSync } from "node:fs";

export interface Entry {
  readonly who: string;
  readonly what: string;
  readonly time: number;
  // deno-lint-ignore no-explicit-any
  readonly [detail: string]: any;
}

export function append(path: string, entry: object): void {
  appendFileSync(path, `${JSON.stringify(entry)}\n`);
}

/** The last line is left out, since it is empty or still being written. */
export function read(path: string): Entry[] {
  return readFileSync(path, "utf8").split("\n").slice(0, -1).map((line, time) => ({ ...JSON.parse(line), time }));
}
