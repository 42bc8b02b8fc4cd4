/** The system's programs that some tests need. */
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import process from "node:process";

/** The path of a program, if it is installed. */
export function findProgram(name: string): string | undefined {
  return [...process.env.PATH!.split(delimiter), "/usr/sbin"].map((folder) => join(folder, name)).find(existsSync);
}

/** A test's `skip` option for hosts that lack a program. */
export function skipWithout(name: string): string | false {
  return findProgram(name) === undefined && `needs ${name}`;
}
