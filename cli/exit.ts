import { MusterError } from "../src/base/errors.ts";

/** The exit codes. */
export const Exit = { ok: 0, failed: 1, usage: 2, notFound: 3, interrupted: 130 } as const;

/** Ends a command with a message and one of the {@link Exit} codes. */
export class CommandError extends Error {
  readonly code: "failed" | "usage" | "not-found";

  constructor(code: CommandError["code"], message: string) {
    super(message);
    this.code = code;
  }
}

/** The name of a failure in JSON output. Misuse of the library can only come from the command line. */
export function errorCodeOf(error: unknown): string {
  if (error instanceof CommandError || error instanceof MusterError) return error.code;
  return error instanceof TypeError || error instanceof RangeError ? "usage" : "failed";
}

/** The exit code for a result of {@link errorCodeOf}. */
export function exitCodeOf(code: string): number {
  if (["usage", "invalid-config", "insecure-bind"].includes(code)) return Exit.usage;
  return code === "not-found" ? Exit.notFound : code === "aborted" ? Exit.interrupted : Exit.failed;
}
