import { randomBytes } from "node:crypto";
import type { Invocation } from "../invocation.ts";
import { createFiles } from "../private_files.ts";

/** Makes 256 random bits, in letters that need no quoting in a shell, a URL or a header, so it serves as a token too. */
export function secret({ terminal }: Invocation, file: string | undefined): void {
  const secret = randomBytes(32).toString("hex");
  if (file === undefined) return terminal.result({ secret }, [secret]);
  createFiles([{ path: file, text: `${secret}\n` }]);
  terminal.result({ file }, [`Wrote a new secret to ${file}`]);
}
