import { existsSync, mkdirSync } from "node:fs";
import { join } from "node:path";
import { disk, explainFileError } from "../../adapters/config_sources.ts";
import { decodeText } from "../../src/config/file.ts";
import { reasonOf } from "../../src/base/errors.ts";
import { createAuthority, type Identity, issue } from "../authority.ts";
import { CommandError } from "../exit.ts";
import type { Invocation } from "../invocation.ts";
import { createFiles } from "../private_files.ts";
import { table } from "../terminal.ts";

const AUTHORITY = "ca";
/** Safe as a file's name everywhere, and short enough for a certificate's common name. */
const NAME = /^\w[\w.-]{0,63}$/;

/** Issues a certificate for each name, under the CA in `folder`, which is made if there is none. */
export async function certs(
  { terminal }: Invocation,
  folder: string,
  names: readonly string[],
  { days }: { days: number },
): Promise<void> {
  checkNames(names);
  const pathsOf = (name: string) => ({ cert: join(folder, `${name}.pem`), key: join(folder, `${name}.key`) });
  const root = pathsOf(AUTHORITY);
  const made = new Map<string, Identity>();
  if (!existsSync(root.cert) && !existsSync(root.key)) made.set(AUTHORITY, await createAuthority(days));
  try {
    const authority = made.get(AUTHORITY) ?? { cert: read(root.cert), key: read(root.key) };
    for (const name of names) made.set(name, await issue(authority, name, days));
  } catch (error) {
    const remedy = `Give a folder that holds a CA made by this command, or a new folder`;
    throw new CommandError("failed", `Cannot use the CA in ${folder}: ${reasonOf(error)}. ${remedy}`);
  }

  try {
    mkdirSync(folder, { recursive: true, mode: 0o700 });
  } catch (error) {
    throw new CommandError("failed", `Cannot make the folder ${folder}: ${explainFileError(error)}`);
  }
  createFiles([...made].flatMap(([name, { cert, key }]) => [
    { path: pathsOf(name).key, text: key },
    { path: pathsOf(name).cert, text: cert, isPublic: true },
  ]));
  const listed = [...made].map(([name, { expires }]) => ({ name, ...pathsOf(name), expires }));
  const rows = listed.map(({ cert, key, expires }) => [cert, key, expires.toISOString().slice(0, 10)]);
  terminal.result(listed, ...table(["CERTIFICATE", "KEY", "EXPIRES"], rows), [], [
    `Give each member ${root.cert} and its own two files. Only this command needs ${root.key}.`,
  ]);
}

function checkNames(names: readonly string[]): void {
  // Some file systems ignore case.
  const taken = new Set([AUTHORITY]);
  for (const name of names) {
    if (!NAME.test(name)) {
      throw new CommandError("usage", `The name "${name}" will not do: use up to 64 letters, digits, dots and dashes`);
    }
    if (taken.has(name.toLowerCase())) throw new CommandError("usage", `The name "${name}" is taken: use another`);
    taken.add(name.toLowerCase());
  }
}

function read(path: string): string {
  try {
    return decodeText(disk.read(path));
  } catch (cause) {
    throw new Error(`${path} cannot be read, since ${reasonOf(cause)}`, { cause });
  }
}
