/**
 * The oldest runtimes on which members work. On older ones an import fails, or TLS, or multicast, with words that point
 * elsewhere. So this file imports nothing from any runtime, and is asked before an adapter is loaded.
 */
import { MusterError } from "../src/base/errors.ts";

/** scripts/oldest.ts runs members on each of these. */
export const OLDEST: Readonly<Record<"Deno" | "Bun" | "Node", string>> = {
  Deno: "2.7.14",
  Bun: "1.2.23",
  Node: "20.1.0",
};

/** Throws `unsupported` for a version that is too old. One that cannot be read passes. */
export function checkVersion(runtime: keyof typeof OLDEST, version: string | undefined): void {
  const [found, needed] = [version ?? "", OLDEST[runtime]].map((text) => text.split(".").map((part) => parseInt(part)));
  const difference = needed.map((part, index) => found[index] - part).find((by) => by !== 0) ?? 0;
  if (!(difference < 0)) return;
  throw new MusterError(
    "unsupported",
    `Muster needs ${runtime} ${OLDEST[runtime]} or later, and this is ${runtime} ${version}: upgrade it`,
  );
}
